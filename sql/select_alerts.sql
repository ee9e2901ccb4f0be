-- The alerts of single flows, and one for each incident of a whole device.
WITH raised AS (
    SELECT
        start_us, end_us, device, device_ip, level, reason, detector, kind, peer_ip, proto, port, has_baseline,
        peer_name, rule, advice, began_us, last_us, reason AS first_reason, NULL::VARCHAR AS evidence, flow_id AS tie
    FROM flow_alerts
    UNION ALL
    SELECT
        opened_us, max(end_us) + $quarantine_us, device, device_ip, 'device', reason, detector, kind, peer_ip, proto, port,
        has_baseline, peer_name, rule, advice, began_us, last_us, first_reason, evidence, device_id
    FROM findings
    JOIN (SELECT DISTINCT device_id, device FROM flows) USING (device_id)
    GROUP BY ALL
)

SELECT row_number() OVER (ORDER BY start_us, detector, tie, reason) - 1 AS alert_id, raised.*, device_name
FROM raised
LEFT JOIN devices USING (device)
ORDER BY alert_id
