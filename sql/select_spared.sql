-- Each device's peers whose latest traffic `network.allow` spared.
SELECT device_id, peer_hi, peer_lo
FROM numbered
WHERE device IN (SELECT device FROM progress WHERE is_spared)
GROUP BY ALL
HAVING arg_max(is_spared, start_us)
