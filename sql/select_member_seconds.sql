-- For each row of `members`, the seconds from $first_us on in which it had traffic. Of look-ups, only a name's first counts.
WITH moments AS (
    SELECT place, min(start_us) AS start_us, if(asked IS NULL, max(last_us), min(start_us)) AS last_us
    FROM progress
    JOIN members USING (device, proto, port)
    WHERE start_us >= $first_us AND is_outbound AND CASE
        WHEN asked IS NOT NULL THEN is_under(dns_query, asked)
        ELSE address IS NULL OR peer_ip = address OR lower(peer_name) = name
    END
    GROUP BY place, asked, if(asked IS NULL, (start_us // 1000000)::VARCHAR, lower(dns_query))
)

SELECT place, min(start_us) AS start_us, max(last_us) AS last_us
FROM moments
GROUP BY place, start_us // 1000000
ORDER BY place, start_us
