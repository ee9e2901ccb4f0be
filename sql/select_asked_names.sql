SELECT device_id, dns_query, count(*) AS queries FROM numbered WHERE dns_query IS NOT NULL GROUP BY ALL
