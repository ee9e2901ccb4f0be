-- The alerts of single flows, and one for each incident of nos-plus.
WITH raised AS (
    SELECT start_us, end_us, device, device_ip, level, reason, detector, kind, peer_ip, proto, port, has_baseline, flow_id AS tie
    FROM flow_alerts
    UNION ALL
    SELECT
        opened_us, max(end_us) + $quarantine_us, device, device_ip, 'device', reason, 'nos-plus',
        kind, peer_ip, proto, port, has_baseline, device_id
    FROM findings
    JOIN (SELECT DISTINCT device_id, device FROM flows) USING (device_id)
    GROUP BY opened_us, device, device_ip, reason, kind, peer_ip, proto, port, has_baseline, device_id
)

SELECT row_number() OVER (ORDER BY start_us, detector, tie, reason) - 1 AS alert_id, *
FROM raised
ORDER BY alert_id
