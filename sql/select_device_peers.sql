-- The $most peers that each device was in touch with during most hours. A baseline only says which of them were known.
WITH peers AS (
    SELECT
        device,
        coalesce(peer_name, peer_ip) AS peer,
        bool_or(start_us < judged_from_us AND start_us >= coalesce(relearnt_us, start_us)) AS was_learnt,
        count(DISTINCT start_us // 3600000000) FILTER (start_us >= 0) AS hours,
        min(service_text($protocols, proto, port))
            || if(min((proto, port)) <> max((proto, port)), ' and others', '') AS services,
        count(DISTINCT connection_id) FILTER (start_us >= 0) AS connections,
        (sum(sent_bytes) FILTER (start_us >= 0))::BIGINT AS sent_bytes,
        (sum(received_bytes) FILTER (start_us >= 0))::BIGINT AS received_bytes,
        min(start_us) FILTER (start_us >= 0) AS first_us
    FROM both_ends
    JOIN wanted USING (device)
    GROUP BY device, peer
)

SELECT
    device AS key,
    peer,
    CASE WHEN was_learnt THEN 'while learning' WHEN bool_or(was_learnt) OVER own THEN 'later' END AS known,
    services, connections, sent_bytes, received_bytes, first_us,
    count(*) OVER own AS all_rows
FROM peers
WHERE hours > 0
WINDOW own AS (PARTITION BY device)
QUALIFY row_number() OVER (own ORDER BY hours DESC, sent_bytes DESC, peer) <= $most
ORDER BY key, hours DESC, sent_bytes DESC, peer
