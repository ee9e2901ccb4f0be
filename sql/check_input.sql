SELECT
    abs(coalesce(sum(coalesce(packet_count, 1)), 0) - $packets) AS "input: packets lost or gained",
    abs(coalesce(sum(size), 0) - $bytes) AS "input: bytes lost or gained"
FROM input
