"""How fast the collector turns NetFlow v9 into rows. `python -m benchmarks.exports N` collects N records."""

import struct
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from benchmarks.measure import Row, faster, on_one_core, run_once, timed
from nosgate.read.exports.collector import Collector
from nosgate.read.tally import Tally

_RECORDS, _PER_DATAGRAM, _PER_BATCH = 300_000, 30, 50_000
_NOW_S, _UPTIME_MS, _TEMPLATE_ID = 1_700_000_000, 10**8, 256
# By NetFlow's number for each: addresses, ports, protocol, TCP flags, packets, bytes, first and last time.
_FIELDS = {8: ">u4", 12: ">u4", 7: ">u2", 11: ">u2", 4: "u1", 6: "u1", 2: ">u4", 1: ">u4", 22: ">u4", 21: ">u4"}
_RECORD = np.dtype([(str(number), kind) for number, kind in _FIELDS.items()])


def _datagrams(records: int) -> Iterator[bytes]:
    """Every record has another peer."""
    fields = b"".join(struct.pack(">HH", int(number), _RECORD[number].itemsize) for number in _RECORD.names or ())
    template = struct.pack(">HHHH", 0, 8 + len(fields), _TEMPLATE_ID, len(_FIELDS)) + fields
    yield struct.pack(">HHIIII", 9, 1, _UPTIME_MS, _NOW_S, 0, 0) + template
    rows = np.array(
        [(0xC0A80100 + at, 0, 40_000, 443, 6, 27, 9, 900, 10**7, _UPTIME_MS) for at in range(_PER_DATAGRAM)], _RECORD
    )
    for sequence in range(1, 1 + records // _PER_DATAGRAM):
        rows["12"] = 0x2D000000 + sequence * _PER_DATAGRAM + np.arange(_PER_DATAGRAM)
        header = struct.pack(
            ">HHIIIIHH", 9, _PER_DATAGRAM, _UPTIME_MS, _NOW_S, sequence, 0, _TEMPLATE_ID, 4 + rows.nbytes
        )
        yield header + rows.tobytes()


def _collect(datagrams: Iterable[bytes], records: int) -> None:
    collector, rows = Collector(Tally()), 0
    for datagram in datagrams:
        collector.add(datagram, "192.168.1.1", 2055, _NOW_S * 10**6)
        if collector.held_records >= _PER_BATCH:
            rows += len(collector.take() or ())
    if rows + len(collector.take() or ()) != records:
        raise RuntimeError("the collector lost records")


def exports(_folder: Path) -> Iterator[Row]:
    import netflow

    datagrams = list(_datagrams(_RECORDS))

    def with_the_library() -> None:
        templates: dict[str, object] = {"netflow": {}, "ipfix": {}}
        for datagram in datagrams:
            netflow.parse_packet(datagram, templates)

    ours = timed(lambda: _collect(datagrams, _RECORDS))
    yield faster(f"{_RECORDS:,} NetFlow v9 records", ours, "the netflow library", timed(with_the_library, 1), 1)
    few, many = (
        run_once(on_one_core([sys.executable, "-m", "benchmarks.exports", str(count)]))
        for count in (_RECORDS, 20 * _RECORDS)
    )
    rate, growth = 20 * _RECORDS / many.seconds, (many.peak_mb or 0) / (few.peak_mb or 1)
    yield Row(
        f"{20 * _RECORDS:,} records on one core, start-up included",
        str(many),
        f"{_RECORDS:,}: {few}",
        f"{rate:,.0f} records/s, {growth:.2f}× the memory",
        "≥ 100,000/s, ≤ 1.2×",
        rate >= 100_000 and growth <= 1.2,
    )


if __name__ == "__main__":
    _collect(_datagrams(int(sys.argv[1])), int(sys.argv[1]))
