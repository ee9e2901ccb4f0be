-- The logins that a device took, and what it fetched from peers that were new to it, in each row of `openings`.
WITH own AS NOT MATERIALIZED (
    SELECT *, coalesce(peer_domain, peer_ip) AS party
    FROM progress
    JOIN openings USING (device)
    WHERE start_us < until_us AND is_forwarded IS NOT true
),

-- A call inside the LAN is stored as its caller's.
taken AS (
    SELECT
        if(is_outbound, holder, device) AS device, if(is_outbound, device_ip, peer_ip) AS peer_ip,
        connection_id, port, start_us, last_us, sent_bytes, received_bytes
    FROM (FROM progress WHERE is_answered AND proto = 6 AND list_contains($login_ports, port))
    LEFT JOIN holders ON peer_ip = address AND last_us >= since_us AND last_us < next_us
),

sessions AS (
    SELECT
        case_id, true AS is_login, peer_ip, NULL::VARCHAR AS peer_name, 6 AS proto, port,
        min(start_us) AS began_us, max(last_us) AS last_us, sum(sent_bytes + received_bytes) AS bytes
    FROM taken
    JOIN openings USING (device)
    GROUP BY case_id, from_us, until_us, connection_id, peer_ip, port
    HAVING began_us < until_us AND max(taken.last_us) >= from_us
        AND least(sum(sent_bytes), sum(received_bytes)) >= $least_login_bytes
),

strangers AS (
    SELECT case_id, peer_ip FROM own GROUP BY case_id, from_us, peer_ip
    HAVING min(start_us) >= from_us
    EXCEPT
    SELECT case_id, peer_ip FROM own WHERE (case_id, party) IN (SELECT (case_id, party) FROM own WHERE start_us < from_us)
),

downloads AS (
    SELECT
        case_id, false AS is_login, peer_ip, max(peer_name) AS peer_name, proto, port,
        min(start_us) AS began_us, max(last_us) AS last_us, sum(received_bytes) AS bytes
    FROM own
    SEMI JOIN strangers USING (case_id, peer_ip)
    WHERE is_outbound AND NOT is_on_lan
    GROUP BY case_id, connection_id, peer_ip, proto, port
    HAVING bytes >= greatest($least_download_bytes, $download_ratio * sum(sent_bytes))
)

SELECT
    case_id, is_login, peer_ip, max(peer_name) AS peer_name, proto, port,
    min(began_us) AS began_us, max(last_us) AS last_us, sum(bytes)::BIGINT AS bytes, count(*) AS connections
FROM (FROM sessions UNION ALL FROM downloads)
GROUP BY case_id, is_login, peer_ip, proto, port
ORDER BY case_id, bytes DESC, peer_ip, port
