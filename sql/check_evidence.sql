SELECT
    count(*) FILTER (end_us <= start_us OR start_us < opened_us) AS "findings: empty, or before their incident",
    count(*) FILTER (has_baseline AND opened_us <= burn_in_end * 250000 - 1000000)
        AS "findings: judged against a baseline in burn-in",
    count(*) FILTER (device_id NOT IN (SELECT device_id FROM flows WHERE device IS NOT NULL)) AS "findings: unknown devices"
FROM findings, timeline
