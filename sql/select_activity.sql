-- What each device sent and how many flows it opened, in each span of time. A baseline's spans are negative.
WITH own AS (
    FROM flows WHERE clique <> 'down' AND list_contains($devices, device)
),

sent AS (
    SELECT device, floor(ts_us / $span_us)::BIGINT AS span, sum(size)::BIGINT AS bytes
    FROM packets JOIN own USING (flow_id)
    GROUP BY ALL
),

opened AS (
    SELECT device, floor(first_us / $span_us)::BIGINT AS span, count(*) AS flows FROM own GROUP BY ALL
)

SELECT device, span, bytes, coalesce(flows, 0) AS flows
FROM sent
LEFT JOIN opened USING (device, span)
ORDER BY ALL
