-- Benign traffic is a world's benign trace, or whatever no label covers in a capture.
WITH labelled AS (
    SELECT device_ip, device_id, window_of(start_us) AS first_window, window_of(end_us - 1) + 1 AS stop_window
    FROM incidents JOIN (SELECT DISTINCT device_id, device_ip FROM flows) ON device_ip = address
    WHERE 'capture' IN (FROM traces)
),

lives AS (
    SELECT
        flow_id, device_id, device_ip,
        greatest(window_of(first_us), test_start) AS start_window,
        least(live_end, end_window) AS end_window
    FROM flows, timeline
    WHERE device IS NOT NULL AND first_us >= 0 AND is_attack_only IS NOT true
),

-- Rows without a detector are the live flow-windows themselves.
spans AS (
    SELECT NULL AS detector, NULL AS quantile, device_ip, start_window, end_window FROM lives
    UNION ALL
    SELECT detector, quantile, device_ip, greatest(alarm_runs.start_window, lives.start_window), alarm_runs.end_window
    FROM alarm_runs JOIN lives USING (flow_id)
    WHERE trace <> 'attack'
),

benign_windows AS (
    SELECT detector, quantile, sum(windows) AS windows
    FROM (
        SELECT detector, quantile, greatest(0, end_window - start_window) AS windows FROM spans
        UNION ALL
        SELECT detector, quantile, -greatest(0, least(end_window, stop_window) - greatest(start_window, first_window))
        FROM spans JOIN (SELECT DISTINCT device_ip, first_window, stop_window FROM labelled) USING (device_ip)
    )
    GROUP BY ALL
),

exposure AS (
    SELECT count(DISTINCT device_id) * any_value(timeline.end_window - test_start) / 345600 AS device_days
    FROM lives, timeline
    WHERE lives.end_window > lives.start_window
),

false_gates AS (
    SELECT detector, quantile, count(*) AS gates
    FROM gates
    CROSS JOIN timeline
    ANTI JOIN labelled ON gates.device_id = labelled.device_id
        AND window_of(start_us) BETWEEN labelled.first_window AND stop_window
    WHERE trace <> 'attack' AND window_of(start_us) >= test_start
    GROUP BY ALL
),

found AS (
    SELECT
        detector,
        quantile,
        count(*) FILTER (trace <> 'benign') AS total,
        count(*) FILTER (trace = 'benign') AS placebo_total,
        count(ttd_s) FILTER (trace <> 'benign') AS alarmed,
        count(ttd_s) FILTER (trace = 'benign') AS placebo_alarmed,
        count(first_gate_us) FILTER (trace <> 'benign') AS gated,
        count(first_gate_us) FILTER (trace = 'benign') AS placebo_gated,
        median(ttd_s) FILTER (trace <> 'benign') AS median_ttd_s
    FROM detections
    GROUP BY ALL
)

SELECT
    point.detector,
    point.quantile,
    coalesce(benign_windows.windows, 0) / nullif((SELECT windows FROM benign_windows WHERE detector IS NULL), 0)
        * CASE WHEN $is_dense OR point.quantile IS NOT NULL THEN 1 END AS false_positive_rate,
    alarmed / nullif(total, 0) AS recall,
    wilson(alarmed, total, -1) AS recall_low,
    wilson(alarmed, total, 1) AS recall_high,
    placebo_alarmed / nullif(placebo_total, 0) AS placebo_recall,
    wilson(placebo_alarmed, placebo_total, -1) AS placebo_recall_low,
    wilson(placebo_alarmed, placebo_total, 1) AS placebo_recall_high,
    gated / nullif(total, 0) AS actionable_recall,
    wilson(gated, total, -1) AS actionable_recall_low,
    wilson(gated, total, 1) AS actionable_recall_high,
    placebo_gated / nullif(placebo_total, 0) AS placebo_actionable_recall,
    wilson(placebo_gated, placebo_total, -1) AS placebo_actionable_recall_low,
    wilson(placebo_gated, placebo_total, 1) AS placebo_actionable_recall_high,
    median_ttd_s,
    coalesce(false_gates.gates, 0) / nullif((FROM exposure), 0) AS false_gates_per_device_day,
    coalesce(total, 0) AS incidents
FROM operating_points AS point
LEFT JOIN found ON found.detector = point.detector AND found.quantile IS NOT DISTINCT FROM point.quantile
LEFT JOIN benign_windows
    ON benign_windows.detector = point.detector AND benign_windows.quantile IS NOT DISTINCT FROM point.quantile
LEFT JOIN false_gates
    ON false_gates.detector = point.detector AND false_gates.quantile IS NOT DISTINCT FROM point.quantile
ORDER BY point.detector, point.quantile
