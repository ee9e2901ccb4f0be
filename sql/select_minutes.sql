-- What each device did in each minute. A baseline's minutes are negative.
WITH answering AS (
    SELECT device_id, if(peer_domain IS NULL, hash(peer_hi, peer_lo), hash(peer_domain)) AS peer, min(start_us) AS since_us
    FROM numbered
    WHERE is_outbound AND is_answered AND NOT is_on_lan
    GROUP BY ALL
)

SELECT
    device_id,
    floor(start_us / 60e6)::BIGINT AS minute,
    min(start_us) FILTER (sent_bytes > 0 OR is_outbound) AS first_sent_us,
    max(last_us) FILTER (sent_bytes > 0 OR is_outbound) AS last_sent_us,
    -- Time servers and resolvers may answer while a device's own server does not.
    count(*) FILTER (is_answered AND received_bytes > 0 AND NOT is_on_lan AND port NOT IN (53, 123)) AS answers,
    count(*) FILTER (
        is_outbound AND received_bytes = 0 AND NOT is_answered AND start_us > since_us AND port NOT IN (53, 123)
    ) AS retries,
    -- A name is asked for up to four times at once: for each kind of record, or of each resolver.
    greatest(0, count(dns_query) FILTER (is_outbound) - 4 * count(DISTINCT dns_query)) AS repeated_queries
FROM (
    SELECT *, if(peer_domain IS NULL, hash(peer_hi, peer_lo), hash(peer_domain)) AS peer
    FROM numbered
)
LEFT JOIN answering USING (device_id, peer)
GROUP BY ALL
ORDER BY ALL
