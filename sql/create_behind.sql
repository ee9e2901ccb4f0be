-- A device's rows around each of the `subjects` of nosgate/present/pages/details.py. `is_own` marks the behaviour's.
CREATE OR REPLACE TEMP TABLE behind AS
SELECT
    key,
    rows.*,
    (rows.start_us - subjects.start_us) // step_us AS step,
    rows.last_us >= began_us AND rows.start_us <= subjects.last_us AS is_meanwhile,
    coalesce(
        peer_ip = address
        OR is_under(peer_name, name)
        OR is_under(dns_query, asked)
        OR (is_outbound AND rows.proto = subjects.proto AND rows.port = subjects.port),
        false
    ) AS is_own
FROM subjects
JOIN both_ends AS rows USING (device)
WHERE rows.start_us >= subjects.start_us AND rows.start_us < subjects.start_us + steps * step_us;

CREATE OR REPLACE TEMP TABLE behind_calls AS
SELECT key, connection_id, dns_query, bool_or(is_own) AS is_own, min(start_us) AS start_us
FROM behind
WHERE is_meanwhile
GROUP BY key, connection_id, dns_query;
