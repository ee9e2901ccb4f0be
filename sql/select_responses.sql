-- What each detector did about each incident, at the operating point that acts.
WITH attacked AS (
    SELECT DISTINCT incident_id, incidents.flow_id, device_id, start_us, end_us
    FROM incidents
    JOIN flows ON flows.flow_id = incidents.flow_id OR device_ip = address
)

SELECT
    incident_id,
    detections.detector,
    ttd_s AS first_alarm_s,
    coalesce(
        list([gates.start_us, gates.end_us] ORDER BY gates.start_us, gates.end_us) FILTER (gates.start_us IS NOT NULL), []
    ) AS gates_us
FROM detections
JOIN attacked USING (incident_id)
LEFT JOIN gates
    ON (gates.trace, gates.detector, gates.device_id) = (detections.trace, detections.detector, attacked.device_id)
    AND gates.quantile IS NOT DISTINCT FROM detections.quantile
    AND (gates.flow_id = attacked.flow_id) IS NOT false
    AND gates.start_us < attacked.end_us AND gates.end_us > attacked.start_us
WHERE detections.trace <> 'benign'
    AND detections.quantile IS NOT DISTINCT FROM if(list_contains($on_budget::VARCHAR[], detections.detector), NULL, $quantile)
GROUP BY ALL
ORDER BY incident_id, detections.detector
