-- Before $until_us: what may be broadcasts, and the DHCP servers that devices call. Neither leaves the device's own link.
SELECT DISTINCT device_ip, peer_ip
FROM progress
WHERE is_on_lan AND is_outbound AND proto = 17 AND start_us < $until_us AND NOT contains(device_ip || peer_ip, ':')
    AND if(ends_with(peer_ip, '.255'), NOT is_answered, port = 67 AND regexp_matches(peer_ip, '\.(1|254)$'))
