-- An address can change hands while a connection lasts, so only the rows of progress say whose a call was.
WITH called AS (
    SELECT DISTINCT devices.device, peer_ip
    FROM progress
    JOIN connections USING (connection_id)
    JOIN devices USING (device_id)
)

SELECT
    (SELECT count(*) FROM (SELECT rank, row_number() OVER (ORDER BY score DESC, rank) AS place FROM leads) WHERE rank <> place)
        AS "leads: ranks that do not follow the scores",
    (SELECT count(*) FROM leads ANTI JOIN called USING (device, peer_ip)) AS "leads: peers that the device never called",
    (SELECT count(*) FROM notices WHERE end_us < start_us) AS "notices: ending before they start",
    (SELECT count(device) FROM notices ANTI JOIN devices USING (device)) AS "notices: unknown devices"
