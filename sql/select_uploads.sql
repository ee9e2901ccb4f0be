-- What each device sent to each outside party, where that is $least_bytes or more. A party is a domain, or an address without
-- a name. What came back in the same connection is taken off, and on high UDP ports eightfold, since in a call both ends talk.
WITH outside AS NOT MATERIALIZED (
    SELECT
        *,
        coalesce(peer_domain, peer_ip) AS peer,
        greatest(0, sent_bytes - received_bytes * if(proto = 17 AND port >= 1024, 8, 1)) AS bytes
    FROM connections JOIN device_ids USING (device)
    WHERE is_outbound AND is_answered
        AND peer_ip IN (SELECT DISTINCT peer_ip FROM progress WHERE NOT is_on_lan AND NOT is_to_group)
),

uploads AS (
    SELECT
        device_id, peer,
        sum(bytes)::BIGINT AS net_bytes,
        sum(sent_bytes)::BIGINT AS sent_bytes,
        count(*) AS calls,
        min(start_us) AS began_us,
        max(end_us) - 1 AS last_us,
        count(DISTINCT peer_ip) AS addresses,
        arg_max((peer_ip, peer_name, proto, port), (bytes, peer_ip, connection_id)) AS main
    FROM outside
    WHERE end_us > 0 AND bytes > 0
    GROUP BY ALL
    HAVING net_bytes >= $least_bytes
),

-- One short visit does not make a party known.
history AS (
    SELECT
        peer,
        count(DISTINCT device_id) - 1 AS other_devices,
        count(DISTINCT start_us // 3600000000) FILTER (start_us < $learnt_us) >= $known_hours
            OR sum(bytes) FILTER (start_us < $learnt_us) >= $known_bytes AS is_known
    FROM outside SEMI JOIN uploads USING (peer)
    GROUP BY ALL
),

usual AS (
    SELECT device_id, max(bytes) AS usual_bytes
    FROM (SELECT device_id, sum(bytes)::BIGINT AS bytes FROM outside WHERE end_us <= $learnt_us GROUP BY device_id, peer)
    GROUP BY ALL
)

SELECT
    device_id, 'upload ' || peer AS party,
    main[1] AS peer_ip, main[2] AS peer_name, main[3] AS proto, main[4] AS port,
    sent_bytes, net_bytes, coalesce(usual_bytes, 0) AS usual_bytes,  -- the most to one party while the network learnt
    calls, began_us, last_us, if(is_known, least(began_us, $learnt_us - 1), last_us) AS first_ever_us,
    addresses, other_devices, true AS is_answered, false AS is_on_lan
FROM uploads
JOIN history USING (peer)
LEFT JOIN usual USING (device_id)
