-- The connections that `create_kept_calls.sql` chose, described.
SELECT
    kept.key, kept.dns_query, kept.is_own, kept.start_us,
    max(last_us) - kept.start_us AS lasted_us,
    any_value(peer_ip) AS peer_ip,
    max(peer_name) AS peer_name,
    service_text($protocols, any_value(proto), any_value(port)) AS service,
    if(any_value(is_outbound), 'outgoing', 'incoming') AS direction,
    if(bool_or(is_answered), 'answered', 'no answer') AS answer,
    sum(sent_bytes)::BIGINT AS sent_bytes,
    sum(received_bytes)::BIGINT AS received_bytes,
    all_rows
FROM behind
JOIN kept
    ON behind.key = kept.key AND behind.connection_id = kept.connection_id AND behind.dns_query IS NOT DISTINCT FROM kept.dns_query
WHERE is_meanwhile
GROUP BY kept.key, kept.connection_id, kept.dns_query, kept.is_own, kept.start_us, all_rows
ORDER BY kept.key, kept.start_us, kept.connection_id, kept.dns_query
