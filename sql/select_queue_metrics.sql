SELECT
    gating,
    population,
    total_us / nullif(packets, 0) / 1000 AS mean_ms,
    tail_quantile(largest_us, packets, 0.99) / 1000 AS p99_ms,
    tail_quantile(largest_us, packets, 0.999) / 1000 AS p999_ms,
    $is_estimate AS is_estimate,
    lost / nullif(offered, 0) AS loss_rate
FROM delay_tails
