SELECT
    (SELECT count(*) FROM queue_metrics WHERE p999_ms < p99_ms * (1 - 1e-12)) AS "queue_metrics: p99.9 below p99",
    abs((SELECT count(*) FROM queue_metrics) - (SELECT count(*) FROM delay_tails)) AS "queue_metrics: missing rows",
    (SELECT count(*) FROM detection_metrics WHERE recall NOT BETWEEN recall_low - 1e-6 AND recall_high + 1e-6)
        AS "detection_metrics: recall outside its interval",
    (SELECT count(*) FROM detections ANTI JOIN (FROM incidents WHERE feasible IS NOT false) USING (incident_id))
        AS "detections: incidents that did not happen"
