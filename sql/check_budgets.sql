SELECT
    count(*) FILTER (start_us < burn_in_end * 250000 OR end_us > end_window * 250000 OR end_us <= start_us)
        AS "budgets: incidents in burn-in or past the end",
    count(*) FILTER (flow_id NOT IN (SELECT flow_id FROM flows)) AS "budgets: unknown flows"
FROM budgets, timeline
