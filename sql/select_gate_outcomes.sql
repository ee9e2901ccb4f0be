-- The gates that can change the queue metrics, counted by whether they overlap an incident on their flow or device.
WITH attacked AS (
    SELECT DISTINCT incidents.flow_id, device_id, start_us, end_us
    FROM incidents
    JOIN flows ON flows.flow_id = incidents.flow_id OR device_ip = address
    WHERE feasible IS NOT false
),

judged AS (
    SELECT
        (gate.end_us - greatest(gate.start_us, test_start * 250000)) / 1e6 AS gated_s,
        EXISTS (
            FROM attacked
            WHERE attacked.device_id = gate.device_id
                AND (attacked.flow_id = gate.flow_id) IS NOT false
                AND attacked.start_us < gate.end_us AND attacked.end_us > gate.start_us
        ) AS is_true
    FROM acting_gates AS gate, timeline
    WHERE gate.end_us > test_start * 250000
)

SELECT
    count(*) FILTER (is_true) AS true_gates,
    coalesce(sum(gated_s) FILTER (is_true), 0) AS true_gated_s,
    count(*) FILTER (NOT is_true) AS false_gates,
    coalesce(sum(gated_s) FILTER (NOT is_true), 0) AS false_gated_s
FROM judged
