SELECT
    (SELECT count(*) FROM (SELECT rank, row_number() OVER (ORDER BY score DESC, rank) AS place FROM leads) WHERE rank <> place)
        AS "leads: ranks that do not follow the scores",
    (SELECT count(*) FROM leads ANTI JOIN connections USING (device, peer_ip)) AS "leads: peers that the device never called",
    (SELECT count(*) FROM notices WHERE end_us < start_us) AS "notices: ending before they start",
    (SELECT count(device) FROM notices ANTI JOIN devices USING (device)) AS "notices: unknown devices"
