-- One row for each trial, in counts that add up over worlds.
WITH changes AS (
    SELECT gated.gating, population, gated.p999_ms - ungated.p999_ms AS change_ms
    FROM queue_metrics AS gated
    JOIN queue_metrics AS ungated USING (population)
    WHERE ungated.gating = 'none'
)

SELECT
    variant,
    name AS detector,
    incidents,
    coalesce(round(recall * incidents), 0) AS alarmed,
    coalesce(round(placebo_recall * incidents), 0) AS placebo_alarmed,
    coalesce(round(actionable_recall * incidents), 0) AS gated,
    coalesce(round(placebo_actionable_recall * incidents), 0) AS placebo_gated,
    false_positive_rate,
    false_gates_per_device_day,
    (SELECT change_ms FROM changes WHERE gating = trials.detector AND population = 'all') AS p999_change_ms,
    (SELECT change_ms FROM changes WHERE gating = trials.detector AND population = 'collateral') AS collateral_change_ms
FROM trials
JOIN detection_metrics USING (detector)
ORDER BY trials.detector::INTEGER
