-- Each device's habits, with the figures that `nosgate/review/leads.py` scores them by. Time is cut into steps of $step_us.
-- A habit's `party` is a name, an address, a pool of addresses on one service, or the queries under one domain.
WITH made AS NOT MATERIALIZED (
    SELECT *, domain AS asked_domain
    FROM numbered
    LEFT JOIN talkative_names USING (device_id, dns_query)
    WHERE is_outbound AND NOT is_to_group AND is_forwarded IS NOT true
),

-- Every aggregate here has a fixed size, so that DuckDB can move the groups of a long recording to disk.
stepped AS (
    SELECT
        connection_id, device, device_id, peer_hi, peer_lo, is_on_lan, asked_domain,
        floor(start_us / $step_us)::BIGINT AS step,
        min(start_us) AS start_us,
        max(last_us) AS last_us,
        count(*) FILTER (is_opening OR asked_domain IS NOT NULL) AS calls,
        min(start_us // 1000000) FILTER (is_opening) AS opening_second,
        bit_count(bit_or(1::UBIGINT << (floor(start_us / 60e6)::BIGINT & 63)::UBIGINT)) AS minutes,  -- a step has under 64
        sum(sent_bytes + received_bytes) AS bytes
    FROM made
    GROUP BY ALL
),

called AS (
    SELECT
        stepped.* EXCLUDE (connection_id, device), peer_ip, peer_name, peer_domain, proto, port, is_answered,
        (peer_hi, peer_lo) IN (SELECT (peer_hi, peer_lo) FROM names WHERE source = 'dns') AS is_looked_up
    FROM stepped
    JOIN connections USING (connection_id, device)
),

-- A domain whose names are hardly used twice is one party.
domains AS (
    SELECT device_id, peer_domain, count(DISTINCT peer_name) AS names, names >= greatest(10, sum(calls) / 3) AS renames
    FROM called
    GROUP BY device_id, peer_domain
),

-- So are the nameless addresses of one service, unless that is how the device knows most of its hosts there.
addresses AS (
    SELECT device_id, proto, port, peer_ip, bool_and(peer_name IS NULL) AS is_nameless, count(DISTINCT step) AS steps
    FROM called
    WHERE NOT is_on_lan
    GROUP BY ALL
),

pooled AS (
    SELECT device_id, proto, port, peer_ip, true AS is_pooled
    FROM addresses
    WINDOW service AS (PARTITION BY device_id, proto, port)
    QUALIFY is_nameless
        AND count_if(is_nameless) OVER service >= 3
        AND (NOT list_contains($common_ports, port) OR count_if(is_nameless) OVER service < count(*) OVER service / 2)
        AND max(steps) FILTER (is_nameless) OVER service < 0.7 * sum(steps) FILTER (is_nameless) OVER service
),

keyed AS NOT MATERIALIZED (
    SELECT
        *,
        CASE
            WHEN asked_domain IS NOT NULL THEN 'queries ' || asked_domain
            WHEN peer_name IS NOT NULL THEN 'name ' || if(renames, peer_domain, peer_name)
            WHEN is_pooled THEN format('pool {} {}', proto, port)
            ELSE 'address ' || peer_ip
        END AS party
    FROM called
    LEFT JOIN domains USING (device_id, peer_domain)
    LEFT JOIN pooled USING (device_id, proto, port, peer_ip)
),

-- Steps in which the device was off, or nothing was recorded, are passed over.
shown AS NOT MATERIALIZED (
    FROM keyed
    JOIN (
        SELECT *, row_number() OVER (PARTITION BY device_id ORDER BY step) AS own_step
        FROM (SELECT DISTINCT device_id, step FROM called WHERE start_us >= 0)
    ) USING (device_id, step)
),

devices AS (
    SELECT device_id, max(own_step) AS device_steps, bool_or(is_looked_up) AS device_looks_up FROM shown GROUP BY ALL
),

parties AS (
    SELECT
        device_id, party,
        count(DISTINCT own_step) AS steps,
        max(own_step) - min(own_step) + 1 AS spanned_steps,
        sum(calls)::BIGINT AS calls,
        sum(bytes) / sum(minutes) AS bytes_a_minute,
        min(start_us) AS began_us,
        max(last_us) AS last_us,
        count(DISTINCT peer_ip) AS addresses,
        count(DISTINCT (proto, port)) AS services,
        coalesce(max(names) FILTER (NOT renames), 0) AS names_of_its_domain,
        bool_or(is_answered) AS is_answered,
        bool_or(is_looked_up) AS is_looked_up,
        bool_and(is_on_lan) AS is_on_lan
    FROM shown
    GROUP BY ALL
    HAVING steps >= $least_steps OR (sum(calls) >= $least_calls AND max(last_us) - min(start_us) >= $least_span_us)
),

most_involved AS (
    SELECT device_id, party, peer_ip, peer_hi, peer_lo, proto, port, coalesce(asked_domain, peer_name) AS peer_name
    FROM (
        SELECT device_id, party, peer_ip, peer_hi, peer_lo, proto, port, asked_domain, peer_name, sum(calls + minutes) AS amount
        FROM shown SEMI JOIN parties USING (device_id, party)
        GROUP BY ALL
    )
    QUALIFY row_number() OVER (
        PARTITION BY device_id, party ORDER BY amount DESC, peer_ip, proto, port, peer_name
    ) = 1
),

-- Calls within one second are one check-in.
check_ins AS (
    SELECT device_id, party, opening_second AS second FROM shown WHERE opening_second IS NOT NULL
    UNION
    SELECT device_id, 'queries ' || asked_domain, start_us // 1000000 FROM made WHERE asked_domain IS NOT NULL AND start_us >= 0
),

pauses AS (
    SELECT device_id, party, second - lag(second) OVER (PARTITION BY device_id, party ORDER BY second) AS pause_s
    FROM check_ins SEMI JOIN parties USING (device_id, party)
),

-- The median pause, and the median distance from it. They come from counts, since `median` would hold every pause in memory.
pause_counts AS (
    SELECT device_id, party, pause_s AS length_s, count(*) AS times FROM pauses WHERE pause_s IS NOT NULL GROUP BY ALL
),

usual_pauses AS (
    SELECT device_id, party, median_of_counts(length_s, so_far, total) AS pause_s
    FROM (
        SELECT *, sum(times) OVER (own ORDER BY length_s) AS so_far, sum(times) OVER own AS total
        FROM pause_counts
        WINDOW own AS (PARTITION BY device_id, party)
    )
    GROUP BY device_id, party
),

rhythms AS (
    SELECT device_id, party, pause_s, median_of_counts(off_s, so_far, total) AS pause_spread_s
    FROM (
        SELECT *, abs(length_s - pause_s) AS off_s, sum(times) OVER (own ORDER BY off_s) AS so_far, sum(times) OVER own AS total
        FROM pause_counts JOIN usual_pauses USING (device_id, party)
        WINDOW own AS (PARTITION BY device_id, party)
    )
    GROUP BY device_id, party, pause_s
),

-- An hour of retries does not make a party a busy one.
usual_steps AS (
    SELECT device_id, party, median(calls) AS calls_a_step
    FROM (SELECT device_id, party, step, sum(calls) AS calls FROM shown SEMI JOIN parties USING (device_id, party) GROUP BY ALL)
    GROUP BY ALL
),

history AS (
    SELECT device_id, party, min(start_us) AS first_ever_us FROM keyed GROUP BY ALL
),

callers AS (
    SELECT peer, count(DISTINCT device_id) AS callers
    FROM (SELECT device_id, unnest([peer_ip, peer_name, asked_domain]) AS peer FROM keyed)
    GROUP BY ALL
)

SELECT
    device_id, party,
    peer_ip, peer_hi, peer_lo, peer_name, proto, port,  -- those most involved
    steps, spanned_steps, device_steps,  -- with traffic; from its first to its last; in which the device called anyone
    calls, calls_a_step, pause_s, pause_spread_s, bytes_a_minute,
    began_us, last_us, first_ever_us,  -- only the last of these can lie in a baseline
    addresses, services, names_of_its_domain,
    is_answered, is_looked_up, device_looks_up, is_on_lan,
    callers - 1 AS other_devices
FROM parties
JOIN devices USING (device_id)
JOIN most_involved USING (device_id, party)
JOIN history USING (device_id, party)
JOIN usual_steps USING (device_id, party)
JOIN callers ON peer = coalesce(peer_name, peer_ip)
LEFT JOIN rhythms USING (device_id, party)
