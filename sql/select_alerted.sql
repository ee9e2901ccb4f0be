-- Each alerted device of one capture, under the address that it had at its alert: its IPv4 one, if it had any by then.
-- Only an alert on an IPv6 address needs the flows, which the ASOF join holds in memory.
WITH ipv4_uses AS (
    SELECT device, device_ip, first_us
    FROM corpus.flows
    WHERE NOT contains(device_ip, ':') AND device_ip NOT LIKE '169.254.%'
        AND device IN (SELECT device FROM corpus.alerts WHERE contains(device_ip, ':'))
),

addressed AS (
    SELECT
        alert_id,
        alerts.device,
        if(contains(alerts.device_ip, ':'), coalesce(ipv4_uses.device_ip, alerts.device_ip), alerts.device_ip) AS address
    FROM corpus.alerts
    ASOF LEFT JOIN ipv4_uses ON alerts.device = ipv4_uses.device AND alerts.start_us >= ipv4_uses.first_us
)

SELECT device, address FROM addressed GROUP BY ALL ORDER BY min(alert_id)
