SELECT
    (SELECT count(*) FROM (SELECT detector FROM tuning GROUP BY ALL HAVING count_if(is_chosen) <> 1))
        AS "tuning: detectors without exactly one choice",
    (SELECT count(*) FROM tuned WHERE greatest(alarmed, placebo_alarmed, gated, placebo_gated) > incidents)
        AS "tuned: more found than there were"
