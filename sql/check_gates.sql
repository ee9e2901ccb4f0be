SELECT
    count(*) FILTER (quantile IS NOT NULL AND start_us <= burn_in_end * 250000) AS "gates: gates in burn-in",
    count(*) FILTER (end_us - start_us < $quarantine_us) AS "gates: shorter than the quarantine",
    count(*) FILTER (start_us <= end_before) AS "gates: touching the one before"
FROM (
    SELECT *, lag(end_us) OVER (PARTITION BY trace, detector, quantile, device, flow_id ORDER BY start_us) AS end_before
    FROM gates
), timeline
