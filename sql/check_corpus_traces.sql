WITH read AS (
    SELECT sum(packets) AS packets, sum(size) AS bytes
    FROM (SELECT 1 AS packets, size FROM input UNION ALL SELECT packet_count, size FROM log_rows)
),

tracked AS (
    SELECT sum(coalesce(packet_count, 1)) AS packets, sum(size) AS bytes, max(flow_id) + 1 AS flows FROM packets
),

opened AS (
    SELECT sum(packets) AS packets, sum(bytes) AS bytes, count(*) AS flows FROM flows
)

SELECT
    abs(tracked.packets - read.packets) AS "packets: packets lost or gained",
    abs(tracked.bytes - read.bytes) AS "packets: bytes lost or gained",
    abs(opened.packets - read.packets) + abs(opened.bytes - read.bytes) AS "flows: packets or bytes lost or gained",
    abs(opened.flows - tracked.flows) AS "flows: flows lost or gained"
FROM read, tracked, opened
