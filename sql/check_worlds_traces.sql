-- In the paper's worlds an attack takes over a flow. In a household it adds flows of its own.
WITH marked AS (
    SELECT packets.*, incident_id IS NOT NULL OR packets.flow_id IN (SELECT flow_id FROM flows WHERE is_attack_only) AS is_attacked
    FROM packets
    LEFT JOIN (FROM incidents WHERE feasible) AS attack
        ON attack.flow_id = packets.flow_id AND ts_us >= start_us AND ts_us < end_us
)

SELECT
    count(*) FILTER (malicious <> (is_attacked AND trace = 'attack')) AS "packets: labels that differ from the incidents",
    (coalesce(sum(hash(ts_us, flow_id, size)::HUGEINT * if(trace = 'attack', 1, -1)) FILTER (NOT is_attacked), 0) <> 0)::INTEGER
        AS "packets: differences between the traces outside the incidents",
    count(*) FILTER (ts_us < 0 OR ts_us >= (SELECT end_window * 250000 FROM timeline)) AS "packets: outside the horizon",
    count(*) FILTER (flow_id >= (SELECT count(*) FROM flows)) AS "packets: unknown flows"
FROM marked
