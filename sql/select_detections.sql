-- An incident covers its attacked flow, or every flow of the device with its address.
WITH judged AS (
    SELECT * FROM incidents WHERE feasible IS NOT false
),

covered AS (
    SELECT incident_id, flow_id, device_id, start_us, end_us FROM judged JOIN flows USING (flow_id)
    UNION ALL
    SELECT incident_id, NULL, device_id, start_us, end_us
    FROM judged JOIN (SELECT DISTINCT device_id, device_ip FROM flows) ON device_ip = address
),

owned_alarms AS (
    SELECT trace, detector, quantile, flow_id, device_id, start_window, end_window
    FROM alarm_runs JOIN flows USING (flow_id)
    UNION ALL
    -- A finding starts as the window that it is about ends.
    SELECT trace, detector, NULL, NULL, device_id, window_of(start_us) - 1, window_of(end_us) - 1
    FROM findings JOIN (SELECT DISTINCT device_id, device FROM flows) USING (device)
),

first_alarms AS (
    SELECT trace, detector, quantile, incident_id, greatest(0, min(start_window - window_of(start_us))) / 4 AS ttd_s
    FROM covered
    JOIN owned_alarms AS alarm USING (device_id)
    WHERE (covered.flow_id = alarm.flow_id) IS NOT false AND start_window * 250000 < end_us AND end_window * 250000 > start_us
    GROUP BY ALL
),

first_gates AS (
    SELECT trace, detector, quantile, incident_id, min(gates.start_us) AS first_gate_us
    FROM covered
    JOIN gates USING (device_id)
    WHERE (covered.flow_id = gates.flow_id) IS NOT false
        AND gates.start_us >= covered.start_us AND gates.start_us < covered.end_us
    GROUP BY ALL
)

SELECT traces.trace, point.detector, point.quantile, judged.incident_id, ttd_s, first_gate_us
FROM traces
CROSS JOIN operating_points AS point
CROSS JOIN judged
LEFT JOIN first_alarms AS alarm
    ON (alarm.trace, alarm.detector, alarm.incident_id) = (traces.trace, point.detector, judged.incident_id)
    AND alarm.quantile IS NOT DISTINCT FROM point.quantile
LEFT JOIN first_gates AS gate
    ON (gate.trace, gate.detector, gate.incident_id) = (traces.trace, point.detector, judged.incident_id)
    AND gate.quantile IS NOT DISTINCT FROM point.quantile
ORDER BY ALL
