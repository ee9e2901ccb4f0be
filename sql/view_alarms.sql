SELECT *, unnest(range(start_window, end_window)) AS window_id
FROM alarm_runs
