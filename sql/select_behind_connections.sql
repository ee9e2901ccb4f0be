-- Each behaviour's connections while it lasted, and the device's other ones. Too many are thinned out evenly.
WITH summed AS (
    SELECT
        key, connection_id, dns_query,
        bool_or(is_own) AS is_own,
        min(start_us) AS start_us,
        max(last_us) - min(start_us) AS lasted_us,
        any_value(peer_ip) AS peer_ip,
        max(peer_name) AS peer_name,
        service_text($protocols, any_value(proto), any_value(port)) AS service,
        if(any_value(is_outbound), 'outgoing', 'incoming') AS direction,
        if(bool_or(is_answered), 'answered', 'no answer') AS answer,
        sum(sent_bytes)::BIGINT AS sent_bytes,
        sum(received_bytes)::BIGINT AS received_bytes
    FROM behind
    WHERE is_meanwhile
    GROUP BY key, connection_id, dns_query
),

placed AS (
    SELECT
        *,
        count(*) FILTER (is_own) OVER (PARTITION BY key) AS all_rows,
        row_number() OVER (PARTITION BY key, is_own ORDER BY start_us, connection_id, dns_query) - 1 AS place,
        (count(*) OVER (PARTITION BY key, is_own) - 1) // if(is_own, $most, $most_others) + 1 AS stride
    FROM summed
)

SELECT * EXCLUDE (connection_id, place, stride) FROM placed WHERE place % stride = 0 ORDER BY key, start_us, connection_id, dns_query
