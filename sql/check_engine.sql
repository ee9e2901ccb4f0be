WITH each_row AS (
    SELECT
        count(*) FILTER (last_us < start_us OR floor(last_us / 1e6) <> floor(start_us / 1e6)) AS too_long,
        count(*) FILTER (unanswered_packets > sent_packets OR (is_first_answer AND NOT is_answered)) AS contradicting,
        coalesce(sum(sent_bytes + received_bytes), 0) AS bytes
    FROM progress
)

SELECT
    too_long AS "progress: rows that leave their second",
    contradicting AS "progress: rows that contradict themselves",
    abs((SELECT coalesce(sum(sent_bytes + received_bytes), 0) FROM connections) - bytes) AS "connections: bytes lost or gained",
    (SELECT count(*) FROM (SELECT until_us > lead(from_us) OVER (PARTITION BY address ORDER BY from_us) AS overlap FROM leases) WHERE overlap)
        AS "leases: overlapping",
    (SELECT count(*) - count(DISTINCT device) FROM devices) AS "devices: devices listed twice",
    (SELECT count(*) FROM devices WHERE judged_s > (last_us - first_us) / 1e6 + $longest_record_s) AS "devices: judged for longer than seen",
    (SELECT count(*) FROM leases ANTI JOIN devices USING (device) WHERE from_us >= 0) AS "devices: devices lost",
    (SELECT count(*) FROM devices LEFT JOIN (SELECT device, sum(sent_bytes) AS of_peers FROM peers GROUP BY ALL) USING (device)
        WHERE sent_bytes <> coalesce(of_peers, 0)) AS "devices: bytes that differ from those of their peers",
    (SELECT count(*) FROM findings ANTI JOIN devices USING (device)) AS "findings: unknown devices",
    (SELECT count(*) FROM findings WHERE end_us <= start_us) AS "findings: empty",
    (SELECT count(*) FROM leads ANTI JOIN progress USING (device, peer_ip)) AS "leads: peers that the device never called",
    (SELECT count(*) FROM alerts WHERE end_us < start_us OR reason = '') AS "alerts: ending before they start, or without a reason",
    (SELECT count(*) FROM (SELECT rank, row_number() OVER (ORDER BY score DESC, rank) AS place FROM leads) WHERE rank <> place)
        AS "leads: ranks that do not follow the scores",
    (SELECT count(*) FROM notices WHERE end_us < start_us) AS "notices: ending before they start"
FROM each_row
