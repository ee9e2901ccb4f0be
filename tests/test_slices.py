from unittest import mock

import polars as pl
from hypothesis import given
from hypothesis import strategies as st

from nosgate.basics.clock import SLICE_US
from nosgate.paper.slices import sliced

QUARTER_US = SLICE_US // 4
RECORD = st.tuples(st.integers(-20, 20), st.integers(0, 60), st.integers(0, 30), st.integers(0, 9999))


@given(st.lists(RECORD, min_size=1, max_size=12), st.integers(1, 5), st.sampled_from([1, 4, 64]), st.integers(1, 40))
def test_slices_come_in_time_order_and_add_up_to_their_records(drawn, chunk_rows, limit, chunk_slices):
    rows = [
        (start * QUARTER_US, (start + span) * QUARTER_US, packets, size) for start, span, packets, size in sorted(drawn)
    ]
    records = pl.DataFrame(rows, ["ts_us", "end_us", "packet_count", "size"], orient="row").with_row_index("record_id")
    expected = []
    for record_id, start_us, end_us, packets, _ in records.rows():
        count = min(max(packets, 1), (end_us - start_us) // SLICE_US + 1, limit)
        expected += [(start_us + (end_us - start_us) * place // max(count - 1, 1), record_id) for place in range(count)]

    with mock.patch("nosgate.engine.connections.spreading.CHUNK_PIECES", chunk_slices):
        chunks = sliced((chunk.to_arrow() for chunk in records.iter_slices(chunk_rows)), limit)
        slices = pl.concat(map(pl.DataFrame, chunks))
    assert slices.select("ts_us", "record_id").rows() == sorted(expected)
    totals = slices.group_by("record_id").agg(pl.max("end_us"), pl.sum("packet_count", "size")).sort("record_id")
    assert totals.equals(records.drop("ts_us"))
