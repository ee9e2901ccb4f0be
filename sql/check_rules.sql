SELECT
    -- The flows of a world have no totals, so its packets are added up.
    abs(
        (SELECT coalesce(sum(sent_bytes + received_bytes), 0) FROM connections)
        - (SELECT coalesce(sum(size), 0) FROM packets WHERE device_id IN (SELECT device_id FROM flows WHERE device IS NOT NULL))
    ) AS "connections: bytes lost or gained",
    (SELECT count(*) FROM connections WHERE end_us <= start_us) AS "connections: ending before they start",
    (SELECT count(*) FROM findings WHERE end_us <= start_us) AS "findings: empty",
    (SELECT count(*) FROM findings ANTI JOIN flows USING (device)) AS "findings: unknown devices"
