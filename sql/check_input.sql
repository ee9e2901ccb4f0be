WITH kept AS (
    SELECT 1 AS packets, size, is_copy FROM input UNION ALL SELECT packet_count, size, is_copy FROM log_rows
)

SELECT
    abs(coalesce(sum(packets), 0) - $packets) AS "input: packets lost or gained",
    abs(coalesce(sum(size), 0) - $bytes) AS "input: bytes lost or gained",
    count(*) FILTER (is_copy) AS "input: copies kept"
FROM kept
