-- For each device, the first connection that it accepted from a host on the Internet which it had not called itself.
WITH called AS (
    SELECT device, peer_ip, min(start_us) AS called_us FROM connections WHERE is_outbound GROUP BY ALL
)

SELECT device, start_us, peer_ip, proto, port
FROM connections
LEFT JOIN called USING (device, peer_ip)
WHERE NOT is_outbound AND is_answered AND proto IN (6, 17) AND least(sent_bytes, received_bytes) > 0
    AND start_us < coalesce(called_us, start_us + 1)
    AND connection_id IN (SELECT connection_id FROM progress WHERE is_opening AND NOT is_outbound AND NOT is_on_lan)
QUALIFY row_number() OVER (PARTITION BY device ORDER BY start_us, connection_id) = 1
