-- How well the local networks fit the traffic.
WITH own AS (
    FROM flows WHERE first_us >= 0
),

busiest AS (
    SELECT address, count(*) AS flows
    FROM (SELECT unnest([src_ip, dst_ip]) AS address FROM own)
    GROUP BY ALL
    ORDER BY flows DESC, address
    LIMIT 1
)

SELECT
    count(DISTINCT device) AS devices,
    avg((device IS NULL AND clique <> 'lan')::INTEGER) AS unowned_share,
    any_value(address) AS busiest,
    least(1, any_value(busiest.flows) / count(*)) AS busiest_share,
    busiest_share >= 0.95
        AND count(*) FILTER (clique = 'lan') = 0
        AND count(DISTINCT dst_ip) FILTER (clique = 'up') >= 20
        AND count(*) FILTER (clique = 'down') * 4 >= count(*) AS looks_like_nat
FROM own, busiest
