SELECT
    (SELECT count(*) - count(DISTINCT flow_id) + (max(flow_id) + 1 - count(*)) FROM flows)
        AS "flows: ids that do not count from 0",
    (SELECT count(*) FROM contention WHERE flow_id = neighbour_id) AS "contention: entries on the diagonal",
    (SELECT count(*) FROM (FROM contention EXCEPT SELECT neighbour_id, flow_id, weight FROM contention))
        AS "contention: entries without their mirror image",
    (
        SELECT count(*)
        FROM contention
        LEFT JOIN flows USING (flow_id)
        LEFT JOIN flows AS neighbour ON neighbour.flow_id = neighbour_id
        WHERE flows.clique IS DISTINCT FROM neighbour.clique
    ) AS "contention: entries between cliques"
