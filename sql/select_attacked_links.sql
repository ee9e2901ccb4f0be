-- Each incident that took place, with the links that its flow or device uses.
SELECT incident_id, start_us, end_us, list(DISTINCT clique_id) AS clique_ids
FROM incidents
JOIN flows ON flows.flow_id = incidents.flow_id OR device_ip = address
WHERE feasible IS NOT false
GROUP BY ALL
ORDER BY incident_id
