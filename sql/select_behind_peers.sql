-- The $most largest peers of each behaviour. They are chosen first, because a scan may have a million.
WITH own AS NOT MATERIALIZED (
    SELECT *, coalesce(peer_name, peer_ip) AS peer FROM behind WHERE is_own AND is_meanwhile
),

largest AS (
    SELECT key, unnest(arg_min(peer, (-sent_bytes, peer), $most)) AS peer, count(*) AS all_rows
    FROM (SELECT key, peer, sum(sent_bytes)::BIGINT AS sent_bytes FROM own GROUP BY ALL)
    GROUP BY key
)

SELECT
    key,
    peer,
    array_to_string(list_sort(list(DISTINCT service_text($protocols, proto, port)))[:3], ', ')
        || if(count(DISTINCT (proto, port)) > 3, ', …', '') AS services,
    count(DISTINCT connection_id) AS connections,
    sum(sent_bytes)::BIGINT AS sent_bytes,
    sum(received_bytes)::BIGINT AS received_bytes,
    all_rows
FROM own
JOIN largest USING (key, peer)
GROUP BY key, peer, all_rows
ORDER BY key, sent_bytes DESC, peer
