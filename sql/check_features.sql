WITH sent AS (
    SELECT trace, sum(coalesce(packet_count, 1)) AS packets, sum(size) AS bytes FROM packets GROUP BY ALL
),

counted AS (
    SELECT
        trace,
        count(*) AS cells,
        sum(window_id * $dense_flows + flow_id) AS places,
        sum(rate::DOUBLE) / 4 AS packets,
        sum(byte_rate::DOUBLE) / 4 AS bytes,
        -- float32 is exact up to 2^24, and off by at most that share above it
        coalesce(sum(rate::DOUBLE + byte_rate) FILTER (greatest(rate, byte_rate) > 2 ^ 26), 0) / 2 ^ 25 AS rounding
    FROM features
    GROUP BY ALL
)

SELECT
    count(*) FILTER (abs(coalesce(sent.packets, 0) - coalesce(counted.packets, 0)) > coalesce(rounding, 0))
        AS "features: traces that lost or gained packets",
    count(*) FILTER (abs(coalesce(sent.bytes, 0) - coalesce(counted.bytes, 0)) > coalesce(rounding, 0))
        AS "features: traces that lost or gained bytes",
    count(*) FILTER ($dense_flows > 0 AND (cells <> $dense_flows * $windows OR places <> cells::HUGEINT * (cells - 1) // 2))
        AS "features: traces with an incomplete grid"
FROM sent
FULL JOIN counted USING (trace)
