-- A capture's rows of progress, with its devices and peers as text.
-- The device is the row's own, because an address can change hands while a connection lasts.
SELECT progress.* EXCLUDE (trace, device_id), device, device_ip, peer_ip
FROM progress
JOIN (SELECT connection_id, device_ip, peer_ip FROM connections) USING (connection_id)
JOIN (SELECT DISTINCT device_id, device FROM flows) USING (device_id)
