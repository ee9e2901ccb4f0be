-- A call inside the LAN is stored once, as its caller's. `both_ends` has it for the device that was called as well.
CREATE OR REPLACE TEMP VIEW both_ends AS
WITH uses AS (
    SELECT device_ip, device, min(since_us) AS since_us
    FROM (
        SELECT device_ip, device, min(start_us) AS since_us FROM traffic WHERE start_us >= 0 GROUP BY ALL
        UNION ALL
        SELECT device_ip, device, first_us FROM devices
    )
    GROUP BY ALL
),

-- An address's first holder also gets what was sent there before it had spoken.
holders AS (
    SELECT device_ip, device, if(row_number() OVER (PARTITION BY device_ip ORDER BY since_us) = 1, -(1::BIGINT << 62), since_us) AS since_us
    FROM uses
)

SELECT
    device, connection_id, start_us, last_us, peer_ip, peer_name, peer_domain, proto, port, dns_query,
    is_outbound, is_opening, is_answered, sent_bytes, received_bytes
FROM traffic
UNION ALL
SELECT
    holders.device, connection_id, start_us, last_us, calls.device_ip, NULL, NULL, proto, port, dns_query,
    NOT is_outbound, is_opening, is_answered, received_bytes, sent_bytes
FROM (FROM traffic WHERE is_on_lan AND NOT is_to_group) AS calls
ASOF JOIN holders ON calls.peer_ip = holders.device_ip AND calls.start_us >= holders.since_us
WHERE holders.device <> calls.device;

CREATE OR REPLACE TEMP MACRO service_text(names, proto, port) AS names[proto + 1] || coalesce('/' || nullif(port, 0), '');
CREATE OR REPLACE TEMP MACRO is_under(name, domain) AS lower(name) = domain OR ends_with(lower(name), '.' || domain);
