-- Each device's number of peers, its largest peer and its three largest services. A peer is a name, or else an address.
WITH named AS (
    SELECT device, coalesce(peer_name, peer_ip) AS peer, sum(sent_bytes + received_bytes) AS bytes FROM peers GROUP BY ALL
),

services AS (
    SELECT device, service_text($protocols, proto, port) AS service, bytes
    FROM (SELECT device, proto, port, sum(sent_bytes + received_bytes) AS bytes FROM sides WHERE start_us >= 0 GROUP BY ALL)
)

FROM (SELECT device, count(*) AS peers, arg_max(peer, (bytes, peer)) AS top_peer FROM named GROUP BY ALL)
JOIN (SELECT device, arg_max(service, (bytes, service), 3) AS top_services FROM services GROUP BY ALL) USING (device)
