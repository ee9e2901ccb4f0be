-- A perfect detector gates the attacked flow, or the whole labelled device, exactly during each incident.
SELECT flow_id, 0 AS device_id, start_us, end_us
FROM incidents
WHERE flow_id IS NOT NULL AND feasible
UNION
SELECT NULL, device_id, start_us, end_us
FROM incidents
JOIN (SELECT DISTINCT device_id, device_ip FROM flows) ON device_ip = address
