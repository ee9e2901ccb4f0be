SELECT count(*) FILTER (unmet IS NOT NULL AND is_gated) AS "evasion_check: infeasible attacks that were gated"
FROM evasion_check
