-- The first call of each device to each other address on the LAN, for each of the $named_ports and for all other ports together.
-- `holder` is the device that had the address. What one of the `told` alerts is about is left out.
WITH calls AS (
    SELECT
        device, device_ip, peer_ip, proto, port, min(start_us) AS start_us, max(last_us) + 1 AS end_us,
        bool_or(is_answered) AS is_answered, bool_or(is_opening) AS was_opened, bool_or(is_spared) AS is_spared
    FROM progress
    WHERE is_on_lan AND is_outbound AND NOT is_to_group AND proto IN (6, 17) AND NOT list_contains($upkeep_ports, port)
    GROUP BY connection_id, device, device_ip, peer_ip, proto, port
),

alerts AS (
    SELECT *, kind = 'scan' AND peer_ip IN (SELECT peer_ip FROM calls) AS sweeps_lan FROM told
)

SELECT device, device_ip, peer_ip, holder, proto, port, start_us, is_answered, is_spared
FROM calls
LEFT JOIN holders ON peer_ip = address AND end_us > since_us AND end_us <= next_us
WHERE holder IS DISTINCT FROM device
    AND (is_answered OR holder IS NOT NULL)
    -- A reply to a multicast search, or to a call that was not recorded, looks like a call to the client's port.
    AND if(proto = 6, port < $ephemeral_port OR (was_opened AND is_answered), port < if(is_answered, $ephemeral_port, 1024))
    AND NOT EXISTS (
        FROM alerts
        WHERE alerts.device = calls.device AND calls.start_us >= from_us AND if(
            calls.start_us <= until_us AND kind IN ('scan', 'guessing'),
            sweeps_lan OR alerts.port = calls.port,
            alerts.peer_ip = calls.peer_ip AND alerts.port = calls.port
        )
    )
QUALIFY row_number() OVER (
    PARTITION BY device, peer_ip, holder, if(list_contains($named_ports, port), port, 0)
    ORDER BY start_us, proto, port, device_ip
) = 1
ORDER BY start_us, device, peer_ip, port
