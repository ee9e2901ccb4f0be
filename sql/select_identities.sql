-- Each device of one capture, with its latest address, its name, and its MAC if no other device uses that.
WITH uses AS (
    SELECT
        device_id, device, device_ip, device_hi, device_lo,
        coalesce(max(device_mac), 0) AS mac,
        min(first_us) AS first_us,
        max(last_us) AS last_us,
        min(first_us) FILTER (first_us >= 0) AS first_shown_us,  -- a baseline lies before time 0
        max(last_us) FILTER (clique <> 'down') AS last_sent_us  -- others still write to an address that it has left
    FROM flows
    WHERE device IS NOT NULL
    GROUP BY ALL
),

seen AS (
    SELECT
        device_id,
        device,
        first(
            device_ip ORDER BY
                device_ip LIKE 'fe80:%' OR device_ip LIKE '169.254.%',
                contains(device_ip, ':'),
                last_sent_us DESC NULLS LAST,
                last_us DESC,
                device_ip
        ) AS device_ip,
        max(mac) AS mac,
        min(first_shown_us) AS first_us,
        max(last_us) AS last_us
    FROM uses
    WHERE first_shown_us IS NOT NULL
    GROUP BY ALL
),

devices AS (
    SELECT *, if(is_shared, 0, mac) AS own_mac
    FROM (SELECT *, mac <> 0 AND count(*) OVER (PARTITION BY mac) > 1 AS is_shared FROM seen)
),

announced AS (
    SELECT DISTINCT ts_us, source, name, own_hi, own_lo, own_mac FROM names WHERE source IN ('dhcp', 'mdns')
),

-- A name goes by its MAC where that is one device's own, and else to whoever had its address nearest to that time.
named AS (
    SELECT device_id, ts_us, source, name
    FROM announced JOIN devices USING (own_mac)
    WHERE own_mac <> 0
    UNION ALL
    SELECT
        first(device_id ORDER BY greatest(uses.first_us - ts_us, ts_us - uses.last_us, 0), uses.first_us DESC, device_id),
        ts_us, source, name
    FROM announced
    JOIN uses ON (own_hi, own_lo) = (device_hi, device_lo)
    JOIN devices USING (device_id)
    WHERE (announced.own_mac = 0 OR devices.own_mac = 0)
        AND announced.own_mac NOT IN (SELECT own_mac FROM devices WHERE own_mac <> 0)
        -- Until they were told apart, the first device behind a shared MAC stood in for the others.
        AND (NOT is_shared OR uses.device_ip = devices.device_ip)
    GROUP BY ts_us, source, name, own_hi, own_lo
),

latest_names AS (
    SELECT device_id, first(name ORDER BY source <> 'dhcp', ts_us DESC, name) AS device_name FROM named GROUP BY ALL
)

SELECT device_id, device, device_ip, device_name, own_mac, first_us, last_us
FROM devices
LEFT JOIN latest_names USING (device_id)
ORDER BY device_id
