-- Each connection's rows of progress, summed up. Its name is the last that it had.
SELECT
    connection_id,
    min(start_us) AS start_us,
    max(last_us) + 1 AS end_us,
    device,
    device_ip,
    peer_ip,
    arg_max(peer_name, (start_us, peer_name)) AS peer_name,
    arg_max(peer_domain, (start_us, peer_name)) AS peer_domain,
    proto,
    port,
    is_outbound,
    bool_or(is_answered) AS is_answered,
    sum(sent_bytes)::BIGINT AS sent_bytes,
    sum(received_bytes)::BIGINT AS received_bytes
FROM progress
GROUP BY ALL
