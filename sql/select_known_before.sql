-- Which of `newcomers` the days before a review's period show to be known. For an upload, any device's calls count.
WITH called AS (
    SELECT
        device_ip, peer_ip, peer_name, peer_domain, start_us // 3600000000 AS hour,
        sum(greatest(0, sent_bytes - received_bytes)) AS bytes
    FROM earlier_progress
    WHERE is_outbound AND (
        peer_ip IN (SELECT peer_ip FROM newcomers) OR peer_domain IN (SELECT domain FROM newcomers)
    )
    GROUP BY ALL
)

SELECT device_id, party
FROM newcomers AS lead
JOIN called ON
    CASE
        WHEN lead.peer_name IS NULL THEN called.peer_ip = lead.peer_ip
        WHEN is_upload THEN called.peer_domain = lead.domain
        ELSE called.peer_name = lead.peer_name
    END
    AND (is_upload OR called.device_ip = lead.device_ip)
GROUP BY ALL
HAVING count(DISTINCT hour) >= $known_hours OR sum(bytes) >= $known_bytes
