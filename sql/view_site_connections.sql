-- A site's connections, summed up from the rows of progress that it keeps.
SELECT
    site, connection_id,
    min(start_us) AS start_us,
    max(last_us) + 1 AS end_us,
    arg_max(device, start_us) AS device,
    any_value(device_ip) AS device_ip,
    any_value(peer_ip) AS peer_ip,
    arg_max(peer_name, (start_us, peer_name)) AS peer_name,
    arg_max(peer_domain, (start_us, peer_name)) AS peer_domain,
    any_value(proto) AS proto,
    any_value(port) AS port,
    any_value(is_outbound) AS is_outbound,
    bool_or(is_answered) AS is_answered,
    sum(sent_bytes)::BIGINT AS sent_bytes,
    sum(received_bytes)::BIGINT AS received_bytes
FROM progress
GROUP BY site, connection_id
