-- A capture's rows of progress, with its devices and peers as text.
SELECT progress.* EXCLUDE (trace, device_id), device, device_ip, peer_ip
FROM progress
JOIN (SELECT connection_id, device, device_ip, peer_ip FROM connections) USING (connection_id)
