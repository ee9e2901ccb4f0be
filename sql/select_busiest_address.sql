WITH given AS (
    SELECT ts_us, src_hi, src_lo, dst_hi, dst_lo FROM input UNION ALL SELECT ts_us, src_hi, src_lo, dst_hi, dst_lo FROM log_rows
)

SELECT hi, lo
FROM (SELECT unnest([src_hi, dst_hi]) AS hi, unnest([src_lo, dst_lo]) AS lo FROM given WHERE ts_us >= 0)
GROUP BY ALL
ORDER BY count(*) DESC, hi, lo
LIMIT 1
