CREATE MACRO window_of(ts_us) AS (ts_us - (ts_us % 250000 + 250000) % 250000) // 250000;

-- One end of the 95% Wilson interval of a share; side is -1 or 1.
CREATE MACRO wilson(hits, total, side) AS CASE WHEN total > 0 THEN greatest(0, least(1,
    (hits + 1.920729 + side * 1.959964 * sqrt(hits * (total - hits) / total + 0.960365)) / (total + 3.841459)
)) END;

-- A quantile with linear interpolation, from the largest values in falling order.
CREATE MACRO tail_quantile(largest, total, q) AS CASE WHEN total > 0 THEN
    largest[total - floor(q * (total - 1))::BIGINT] * (1 - q * (total - 1) % 1)
    + largest[greatest(1, total - floor(q * (total - 1))::BIGINT - 1)] * (q * (total - 1) % 1)
END;

-- An aggregate. `so_far` says how many of `total` values are at most `value`.
CREATE MACRO median_of_counts(value, so_far, total) AS
    (min(value) FILTER (so_far >= (total + 1) // 2) + min(value) FILTER (so_far >= total // 2 + 1)) / 2;

-- `names` has the name of each IP protocol, in the order of their numbers.
CREATE MACRO service_text(names, proto, port) AS names[proto + 1] || coalesce('/' || nullif(port, 0), '');
CREATE MACRO is_under(name, domain) AS lower(name) = domain OR ends_with(lower(name), '.' || domain);
