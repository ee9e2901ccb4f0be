SELECT count(*) - count(DISTINCT (load_factor, gating, quarantine_s, weight)) AS "gate_map: repeated points"
FROM gate_map
