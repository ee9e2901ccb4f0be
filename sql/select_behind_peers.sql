-- The $most largest peers of each behaviour.
SELECT
    key,
    coalesce(peer_name, peer_ip) AS peer,
    array_to_string(list_sort(list(DISTINCT service_text($protocols, proto, port)))[:3], ', ')
        || if(count(DISTINCT (proto, port)) > 3, ', …', '') AS services,
    count(DISTINCT connection_id) AS connections,
    sum(sent_bytes)::BIGINT AS sent_bytes,
    sum(received_bytes)::BIGINT AS received_bytes,
    count(*) OVER (PARTITION BY key) AS all_rows
FROM behind
WHERE is_own AND is_meanwhile
GROUP BY key, peer
QUALIFY row_number() OVER (PARTITION BY key ORDER BY sum(behind.sent_bytes) DESC, peer) <= $most
ORDER BY key, sent_bytes DESC, peer
