-- A capture's stretches of over $least minutes without any traffic.
SELECT (before + 1) * 60000000 AS start_us, minute * 60000000 AS end_us
FROM (
    SELECT minute, lag(minute) OVER (ORDER BY minute) AS before
    FROM (SELECT DISTINCT start_us // 60000000 AS minute FROM progress WHERE start_us >= 0)
)
WHERE minute - before > $least
ORDER BY start_us
