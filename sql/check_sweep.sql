SELECT count(*) FILTER (unmet IS NOT NULL AND (is_alarmed OR is_gated)) AS "sweep: infeasible attacks that were found"
FROM sweep
