-- Each behaviour's connections while it lasted, and the device's other ones. Too many are thinned out evenly.
-- As one query with those before and after it, this would need gigabytes for a long log.
CREATE OR REPLACE TEMP TABLE kept AS
WITH counts AS (
    SELECT
        key, is_own,
        (count(*) - 1) // if(is_own, $most, $most_others) + 1 AS stride,
        (sum(count(*) * is_own::INTEGER) OVER (PARTITION BY key))::BIGINT AS all_rows
    FROM behind_calls
    GROUP BY key, is_own
)

SELECT *
FROM (SELECT *, row_number() OVER (PARTITION BY key, is_own ORDER BY start_us, connection_id, dns_query) - 1 AS place FROM behind_calls)
JOIN counts USING (key, is_own)
WHERE place % stride = 0
