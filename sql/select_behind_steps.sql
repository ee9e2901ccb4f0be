SELECT
    key,
    step,
    sum(sent_bytes * is_own::INTEGER)::BIGINT AS sent_bytes,
    sum(sent_bytes * (NOT is_own)::INTEGER)::BIGINT AS other_sent_bytes,
    count(*) FILTER (is_opening AND is_outbound AND is_own) AS calls,
    count(*) FILTER (is_opening AND is_outbound AND NOT is_own) AS other_calls
FROM behind
GROUP BY ALL
