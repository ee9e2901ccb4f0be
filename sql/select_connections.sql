-- Each connection's rows of progress, summed up. Its name is the last one that it had.
WITH summed AS (
    SELECT
        connection_id,
        min(start_us) AS start_us,
        max(last_us) + 1 AS end_us,
        arg_max(device_id, (start_us, device_id)) AS device_id,
        any_value(device_hi) AS device_hi,
        any_value(device_lo) AS device_lo,
        any_value(peer_hi) AS peer_hi,
        any_value(peer_lo) AS peer_lo,
        arg_max(peer_name, (start_us, peer_name)) AS peer_name,
        arg_max(peer_domain, (start_us, peer_name)) AS peer_domain,
        any_value(proto) AS proto,
        any_value(port) AS port,
        any_value(is_outbound) AS is_outbound,
        bool_or(is_answered) AS is_answered,
        sum(sent_bytes)::BIGINT AS sent_bytes,
        sum(received_bytes)::BIGINT AS received_bytes
    FROM progress
    WHERE trace = $trace
    GROUP BY connection_id
)

SELECT summed.*, device
FROM summed
JOIN (SELECT DISTINCT device_id, device FROM flows) USING (device_id)
ORDER BY start_us, connection_id
