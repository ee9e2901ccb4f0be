SELECT count(*) AS "evasion_search: detectors whose best find is not their largest that passed"
FROM (
    SELECT detector
    FROM evasion_search
    GROUP BY ALL
    HAVING max(extra_share) FILTER (is_best) IS DISTINCT FROM max(extra_share) FILTER (has_passed)
)
