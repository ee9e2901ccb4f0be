-- One alert for each incident of nos-plus, and for each gate of another detector at the quantile that acts.
WITH raised AS (
    SELECT
        gates.start_us,
        gates.end_us,
        flows.device,
        device_ip,
        'flow' AS level,
        format(
            '{} flow {} > {} scored above its threshold in at least {} of {} windows',
            CASE proto WHEN 1 THEN 'icmp' WHEN 6 THEN 'tcp' WHEN 17 THEN 'udp' ELSE 'protocol ' || proto END,
            endpoint(src_ip, src_port), endpoint(dst_ip, dst_port), $k, $m
        ) AS reason,
        detector,
        'score' AS kind,
        if(src_ip = device_ip, dst_ip, src_ip) AS peer_ip,
        proto,
        if(src_ip = device_ip, dst_port, src_port) AS port,
        true AS has_baseline,
        flow_id AS tie
    FROM gates
    JOIN flows USING (flow_id)
    WHERE quantile = $quantile AND detector <> 'nos-plus'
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
