SELECT * EXCLUDE (file_row_number)
FROM read_parquet($path, file_row_number = true, hive_partitioning = false)
ORDER BY ts_us, file_row_number
