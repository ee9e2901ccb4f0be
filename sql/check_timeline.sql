SELECT
    abs(count(*) - 1) AS "timeline: rows other than one",
    count(*) FILTER (NOT (first_window <= burn_in_end AND first_window <= test_start AND test_start < end_window))
        AS "timeline: segments out of order"
FROM timeline
