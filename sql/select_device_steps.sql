-- A baseline's steps come out far below zero.
SELECT
    device AS key,
    floor((start_us - $start_us) / $step_us)::BIGINT AS step,
    sum(sent_bytes)::BIGINT AS sent_bytes,
    sum(received_bytes)::BIGINT AS received_bytes,
    count(*) FILTER (is_opening AND is_outbound) AS calls
FROM both_ends
SEMI JOIN wanted USING (device)
GROUP BY ALL
