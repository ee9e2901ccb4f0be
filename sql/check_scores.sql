-- A sum of hashes compares the sets of rows without a join.
WITH wanted AS (
    SELECT trace, sum(hash(window_id, flow_id)::HUGEINT + 1) AS cells FROM features GROUP BY ALL
),

scored AS (
    SELECT trace, detector, sum(hash(window_id, flow_id)::HUGEINT + 1) AS cells FROM scores GROUP BY ALL
),

stepped AS (
    SELECT trace, sum(hash(window_id, flow_id)::HUGEINT + 1) AS cells FROM nos_state GROUP BY ALL
)

SELECT
    (SELECT count(*) FROM (SELECT trace, unnest($detectors), cells FROM wanted EXCEPT FROM scored))
        AS "scores: traces and detectors whose rows differ from the features'",
    (SELECT count(*) FROM (FROM wanted WHERE list_contains($detectors, 'nos') EXCEPT FROM stepped))
        AS "nos_state: traces whose rows differ from the features'"
