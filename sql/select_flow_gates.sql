-- The gates that raise alerts, with their flows.
SELECT flow_id, detector, start_us, end_us, flows.device, device_ip, src_ip, dst_ip, src_port, dst_port, proto
FROM gates
JOIN flows USING (flow_id)
WHERE quantile = $quantile AND list_contains($detectors::VARCHAR[], detector)
