-- Each behaviour's connections while it lasted, and the device's other ones. Too many are thinned out evenly.
WITH calls AS (
    SELECT key, connection_id, dns_query, bool_or(is_own) AS is_own, min(start_us) AS start_us
    FROM behind
    WHERE is_meanwhile
    GROUP BY key, connection_id, dns_query
),

counts AS (
    SELECT
        key, is_own,
        (count(*) - 1) // if(is_own, $most, $most_others) + 1 AS stride,
        (sum(count(*) * is_own::INTEGER) OVER (PARTITION BY key))::BIGINT AS all_rows
    FROM calls
    GROUP BY key, is_own
),

kept AS (
    SELECT *
    FROM (SELECT *, row_number() OVER (PARTITION BY key, is_own ORDER BY start_us, connection_id, dns_query) - 1 AS place FROM calls)
    JOIN counts USING (key, is_own)
    WHERE place % stride = 0
)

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
