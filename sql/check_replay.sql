WITH arrived AS (
    SELECT
        count(*) FILTER (packet_count IS NULL) AS packets,
        sum(packet_id) FILTER (packet_count IS NULL) AS ids,
        coalesce(sum(coalesce(packet_count, 1)) FILTER (ts_us >= test_start * 250000), 0) AS tested
    FROM packets, timeline
    WHERE trace <> 'benign' AND ts_us >= 0
),

sent AS (
    SELECT gating, count(*) AS packets, sum(packet_id) AS ids FROM delays GROUP BY ALL
)

SELECT
    if(packets > 0, 2, 0) - (SELECT count(*) FROM sent WHERE (sent.packets, sent.ids) = (arrived.packets, arrived.ids))
        AS "delays: gatings that lost or gained packets",
    (SELECT count(*) FROM delay_tails WHERE population = 'all' AND (
        offered <> tested OR (arrived.packets > 0 AND delay_tails.packets + dropped <> tested)
    ))
        AS "delay_tails: gatings that lost or gained packets",
    abs(
        (SELECT count(*) FROM delays JOIN (FROM packets WHERE trace <> 'benign') USING (packet_id), timeline
         WHERE gating = 'none' AND delay_us IS NULL AND ts_us >= greatest(0, test_start * 250000))
        - (SELECT if(arrived.packets > 0, dropped, 0) FROM delay_tails WHERE gating = 'none' AND population = 'all')
    ) AS "delays: drops that the loss does not count"
FROM arrived
