SELECT
    abs(coalesce(sum(coalesce(packet_count, 1)), 0) - $packets) AS "input: packets lost or gained",
    abs(coalesce(sum(size), 0) - $bytes) AS "input: bytes lost or gained",
    abs(coalesce(sum(packet_count), 0) - (SELECT coalesce(sum(packets), 0) FROM records))
        AS "records: packets lost or gained",
    abs(coalesce(sum(size) FILTER (record_id IS NOT NULL), 0) - (SELECT coalesce(sum(bytes), 0) FROM records))
        AS "records: bytes lost or gained",
    count(*) FILTER (is_copy) AS "input: copies kept"
FROM input
