-- What is sent to an address goes to the device of its latest lease, until the next one begins.
-- Its first holder also gets what was sent before it spoke.
SELECT
    device AS holder, address,
    if(row_number() OVER in_turn = 1, -(1::BIGINT << 62), from_us) AS since_us,
    lead(from_us, 1, 1::BIGINT << 62) OVER in_turn AS next_us
FROM leases
WINDOW in_turn AS (PARTITION BY address ORDER BY from_us)
