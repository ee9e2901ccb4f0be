SELECT
    count(*) FILTER (start_window < burn_in_end) AS "alarm_runs: alarms in burn-in",
    count(*) FILTER (alarm_runs.end_window <= start_window) AS "alarm_runs: empty runs",
    count(*) FILTER (
        flows.flow_id IS NULL
        OR start_window < window_of(first_us)
        OR alarm_runs.end_window > least(live_end, timeline.end_window)
    ) AS "alarm_runs: alarms of flows that are not live"
FROM alarm_runs
LEFT JOIN flows USING (flow_id)
CROSS JOIN timeline
