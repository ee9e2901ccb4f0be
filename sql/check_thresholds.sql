SELECT
    (SELECT count(*) - count(DISTINCT (detector, quantile, flow_id)) FROM thresholds) AS "thresholds: repeated rows",
    CASE WHEN $dense_flows > 0 THEN abs((SELECT count(*) FROM thresholds) - $dense_flows * $operating_points) ELSE 0 END
        AS "thresholds: flows without one",
    (
        SELECT count(*)
        FROM (
            SELECT count(*) FILTER (score > threshold) / count(*) > 1 - quantile + 1e-9 AS is_too_low
            FROM scores JOIN thresholds USING (detector, flow_id), timeline
            WHERE $dense_flows > 0 AND pool = 'flow' AND trace = 'benign' AND window_id < burn_in_end
            GROUP BY detector, quantile, flow_id
        )
        WHERE is_too_low
    ) AS "thresholds: exceeded by more burn-in scores than the quantile allows"
