WITH each_row AS (
    SELECT
        count(*) FILTER (last_us < start_us OR floor(last_us / 1e6) <> floor(start_us / 1e6)) AS too_long,
        count(*) FILTER (unanswered_packets > sent_packets OR (is_first_answer AND NOT is_answered)) AS contradicting,
        coalesce(sum(sent_bytes + received_bytes), 0) AS bytes
    FROM progress
),

each_connection AS (
    SELECT coalesce(sum(sent_bytes + received_bytes), 0) AS bytes, count(*) FILTER (end_us <= start_us) AS empty FROM connections
),

-- The flows of a world have no totals, so its packets are added up.
traffic AS (
    SELECT coalesce(sum(size), 0) AS bytes FROM packets WHERE device_id IN (SELECT device_id FROM flows WHERE device IS NOT NULL)
)

SELECT
    too_long AS "progress: rows that leave their second",
    contradicting AS "progress: rows that contradict themselves",
    abs(each_row.bytes - traffic.bytes) AS "progress: bytes of local devices lost or gained",
    abs(each_connection.bytes - each_row.bytes) AS "connections: bytes lost or gained",
    empty AS "connections: ending before they start"
FROM each_row, each_connection, traffic
