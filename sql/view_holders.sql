-- What is sent to an address goes to the device of its latest lease, until the next one begins.
SELECT
    device AS holder, address, from_us AS since_us,
    lead(from_us, 1, 1::BIGINT << 62) OVER (PARTITION BY address ORDER BY from_us) AS next_us
FROM leases
