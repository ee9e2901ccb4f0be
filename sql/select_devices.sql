-- Each device of one capture, with its traffic, its three largest peers and its three largest services.
-- A long log has tens of millions of flows, so nothing here may hold them: hence NOT MATERIALIZED, and no ASOF join, which sorts.
WITH sided AS NOT MATERIALIZED (
    SELECT
        *,
        clique <> 'down' AS is_sent,
        if(is_sent, dst_ip, src_ip) AS peer,
        CASE proto WHEN 1 THEN 'icmp' WHEN 6 THEN 'tcp' WHEN 17 THEN 'udp' WHEN 58 THEN 'icmp6' ELSE 'ip-' || proto END
            || coalesce('/' || nullif(least(src_port, dst_port), 0), '') AS service
    FROM corpus.flows
    WHERE device IS NOT NULL
),

peers AS (
    SELECT device, count(*) AS peers, list(peer ORDER BY bytes DESC, peer)[:3] AS top_peers
    FROM (SELECT device, peer, sum(bytes) AS bytes FROM sided GROUP BY ALL)
    GROUP BY ALL
),

services AS (
    SELECT device, list(service ORDER BY bytes DESC, service)[:3] AS top_services
    FROM (SELECT device, service, sum(bytes) AS bytes FROM sided GROUP BY ALL)
    GROUP BY ALL
),

-- A flow inside the LAN is its sender's. The device that had the address it went to has received it.
holders AS (
    SELECT
        device_ip, device,
        if(row_number() OVER in_turn = 1, 0, min(first_us)) AS since_us,
        lead(min(first_us), 1, 1::BIGINT << 62) OVER in_turn AS until_us
    FROM sided
    GROUP BY device_ip, device
    WINDOW in_turn AS (PARTITION BY device_ip ORDER BY min(first_us), device)
),

from_lan AS (
    SELECT holders.device, sum(bytes)::BIGINT AS bytes_from_lan
    FROM (FROM sided WHERE clique = 'lan') AS sent
    JOIN holders ON sent.dst_ip = holders.device_ip AND sent.first_us >= since_us AND sent.first_us < until_us
    WHERE holders.device <> sent.device
    GROUP BY ALL
),

totals AS (
    SELECT
        device,
        first(device_ip ORDER BY contains(device_ip, ':'), last_us DESC, flow_id) AS latest_ip,
        count(*) AS flows,
        sum(packets)::BIGINT AS packets,
        coalesce(sum(bytes) FILTER (is_sent), 0)::BIGINT AS bytes_sent,
        coalesce(sum(bytes) FILTER (NOT is_sent), 0)::BIGINT AS bytes_received,
        min(first_us) AS first_us,
        max(last_us) AS last_us
    FROM sided
    GROUP BY ALL
)

SELECT
    device,
    coalesce(device_ip, latest_ip) AS device_ip,  -- a run that release 0.1.0 stored has no table `devices`
    device_name,
    vendor,
    judged_s,
    judged_from_us,
    makes_calls,
    totals.* EXCLUDE (device, latest_ip) REPLACE (bytes_received + coalesce(bytes_from_lan, 0) AS bytes_received),
    peers.* EXCLUDE (device),
    top_services,
    (SELECT count(*) FROM corpus.alerts WHERE alerts.device = totals.device) AS alerts
FROM totals
LEFT JOIN corpus.devices USING (device)
LEFT JOIN from_lan USING (device)
JOIN peers USING (device)
JOIN services USING (device)
ORDER BY alerts DESC, bytes_sent + bytes_received DESC, device
