WITH seen AS (
    SELECT device_id, device, list(DISTINCT device_ip) AS addresses
    FROM flows
    WHERE device IS NOT NULL AND first_us >= 0
    GROUP BY ALL
)

SELECT
    count(*) FILTER (devices.device IS NULL OR seen.device IS NULL) AS "devices: devices lost or gained",
    count(devices.device) - count(DISTINCT devices.device) AS "devices: devices listed twice",
    count(*) FILTER (NOT list_contains(addresses, device_ip)) AS "devices: addresses that the device never had",
    count(*) FILTER (judged_s > (last_us - first_us) / 1e6 + 1e-6) AS "devices: judged for longer than seen"
FROM devices
FULL JOIN seen ON (devices.device_id, devices.device) = (seen.device_id, seen.device)
