-- All totals of a device come from here. A baseline lies before time 0.
SELECT
    device, device_ip, peer_ip, peer_name,
    min(start_us) AS first_us,
    max(end_us) - 1 AS last_us,
    count(*) AS connections,
    sum(sent_bytes)::BIGINT AS sent_bytes,
    sum(received_bytes)::BIGINT AS received_bytes
FROM sides
WHERE start_us >= 0
GROUP BY ALL
