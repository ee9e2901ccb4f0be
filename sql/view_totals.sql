SELECT device, sum(sent_bytes)::BIGINT AS sent_bytes, sum(received_bytes)::BIGINT AS received_bytes FROM peers GROUP BY ALL
