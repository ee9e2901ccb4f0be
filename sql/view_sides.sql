-- A call inside the LAN is stored once, as its caller's. This has it for the device that was called as well.
-- That is whoever had the address by the end, since a newcomer's lease begins only with its answer.
SELECT
    connection_id, start_us, end_us, proto, port,
    if(is_stored, device, holder) AS device,
    if(is_stored, device_ip, peer_ip) AS device_ip,
    if(is_stored, peer_ip, device_ip) AS peer_ip,
    if(is_stored, peer_name, NULL) AS peer_name,
    if(is_stored, sent_bytes, received_bytes) AS sent_bytes,
    if(is_stored, received_bytes, sent_bytes) AS received_bytes
FROM (
    SELECT *, unnest(if(holder <> device, [true, false], [true])) AS is_stored
    FROM connections
    LEFT JOIN holders ON peer_ip = address AND end_us > since_us AND end_us <= next_us
)
