-- As view_sides.sql, for the rows of progress.
SELECT
    device, connection_id, start_us, last_us, peer_ip, peer_name, peer_domain, proto, port, dns_query,
    is_outbound, is_opening, is_answered, sent_bytes, received_bytes
FROM progress
UNION ALL
SELECT
    holder, connection_id, start_us, last_us, device_ip, NULL, NULL, proto, port, dns_query,
    NOT is_outbound, is_opening, is_answered, received_bytes, sent_bytes
FROM progress
JOIN holders ON peer_ip = address AND last_us >= since_us AND last_us < next_us
WHERE is_on_lan AND holder <> device
