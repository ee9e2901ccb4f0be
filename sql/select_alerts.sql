-- One alert for each gate at the quantile that acts.
SELECT
    row_number() OVER (ORDER BY gates.start_us, flow_id, detector) - 1 AS alert_id,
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
    detector
FROM gates
JOIN flows USING (flow_id)
WHERE quantile = $quantile
ORDER BY alert_id
