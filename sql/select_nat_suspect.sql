-- The address that has nearly all connections and bytes, with many peers, answers from them and nothing else on its LAN.
WITH own AS (
    SELECT
        device_ip, sum(connections) AS connections, count(DISTINCT peer_ip) AS peers,
        sum(received_bytes) AS received_bytes, sum(sent_bytes + received_bytes) AS bytes
    FROM peers
    GROUP BY ALL
)

SELECT device_ip
FROM own
WHERE connections >= 0.95 * (SELECT sum(connections) FROM own) AND bytes >= 0.95 * (SELECT sum(bytes) FROM own)
    AND peers >= 20 AND received_bytes > 0
    AND NOT EXISTS (FROM progress WHERE is_on_lan AND start_us >= 0)
