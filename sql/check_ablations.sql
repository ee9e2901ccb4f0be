SELECT count(*) FILTER (greatest(alarmed, placebo_alarmed, gated, placebo_gated) > incidents) AS "ablations: more found than there were"
FROM ablations
