-- Each detector's highest score in each of 300 spans of time.
WITH shown AS NOT MATERIALIZED (
    FROM scores WHERE trace <> 'benign' AND window_id >= 0
),

span AS (
    SELECT min(window_id) AS first_window, (max(window_id) - min(window_id)) // 300 + 1 AS windows FROM shown
)

SELECT detector, (window_id - first_window) // windows * windows / 240 AS minutes, max(score) AS peak
FROM shown, span
GROUP BY ALL
ORDER BY ALL
