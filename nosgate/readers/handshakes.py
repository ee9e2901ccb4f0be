"""The four handshake columns of a chunk of packets. Nothing else of a payload leaves the read buffer."""

import numpy as np
import pyarrow as pa

from nosgate.basics.arrays import Array, scattered
from nosgate.readers.tls import TlsStream
from nosgate.tables.columns import HANDSHAKES
from nosgate.udfs import decode, dns
from nosgate.udfs.flows import hash_connections

MAX_OPEN_STREAMS = 1024
_STREAM_TIMEOUT_US = 10_000_000


class Handshakes:
    """It keeps the TLS handshakes that are still open, so one may span chunks and rotated files."""

    def __init__(self) -> None:
        self._streams: dict[int, TlsStream] = {}

    def read(self, data: Array, packets: decode.Packets, payloads: decode.Payloads) -> dict[str, pa.Array]:
        found = self._dns(data, packets, payloads) | self._tls(data, packets, payloads)
        count = len(packets.ts_us)
        return {
            column.name: scattered(*found[column.name], count)
            if column.name in found
            else pa.nulls(count, column.arrow_type)
            for column in HANDSHAKES
        }

    def _dns(
        self, data: Array, packets: decode.Packets, payloads: decode.Payloads
    ) -> dict[str, tuple[pa.Array, Array]]:
        rows = np.flatnonzero(payloads.kind == decode.DNS)
        if not len(rows):
            return {}
        kind, name_edge, names, ttl_edge, ttls = dns.read_messages(
            data, payloads.offset[rows], payloads.captured[rows], packets.proto[rows] == decode.TCP
        )
        queries = pa.StringArray.from_buffers(len(rows), pa.py_buffer(name_edge), pa.py_buffer(names))
        answers = pa.ListArray.from_arrays(ttl_edge, ttls)
        return {
            "dns_query": (queries.filter(kind == dns.QUERY), rows[kind == dns.QUERY]),
            "dns_ttls": (answers.filter(kind == dns.RESPONSE), rows[kind == dns.RESPONSE]),
        }

    def _tls(
        self, data: Array, packets: decode.Packets, payloads: decode.Payloads
    ) -> dict[str, tuple[pa.Array, Array]]:
        is_hello = payloads.kind == decode.TLS_HELLO
        if not self._streams and not is_hello.any():
            return {}
        rows = np.flatnonzero((packets.proto == decode.TCP) & (payloads.captured > 0))
        keys = hash_connections(rows, *packets[1:7])
        watched = np.isin(keys, np.concatenate([keys[is_hello[rows]], np.fromiter(self._streams, np.int64)]))
        order = np.argsort(keys[watched], kind="stable")
        rows, keys = rows[watched][order], keys[watched][order]
        # For each watched packet: where its connection's packets end, and where the next hello is.
        hellos = np.append(np.flatnonzero(is_hello[rows]), len(rows))
        stops, next_hello = np.searchsorted(keys, keys, "right"), hellos[np.searchsorted(hellos, np.arange(len(rows)))]
        found: dict[str, dict[int, str | float]] = {"tls_sni": {}, "tls_cert_days": {}}
        at = 0
        while at < len(rows):
            key, row = int(keys[at]), int(rows[at])
            now_us, seq = int(packets.ts_us[row]), int(payloads.tcp_seq[row])
            stream = self._streams.pop(key, None)
            if stream is None or abs(now_us - stream.opened_us) > _STREAM_TIMEOUT_US:
                if not is_hello[row]:
                    at = int(min(stops[at], next_hello[at]))
                    continue
                stream = TlsStream(seq, now_us)
            offset = payloads.offset[row]
            for name, value in stream.feed(seq, data[offset : offset + payloads.captured[row]].tobytes()):
                found[name][row] = value
            if not stream.is_done:
                self._streams[key] = stream
            at += 1
        oldest_us = int(packets.ts_us[-1]) - _STREAM_TIMEOUT_US
        still_open = [item for item in self._streams.items() if item[1].opened_us >= oldest_us]
        self._streams = dict(still_open[-MAX_OPEN_STREAMS:])
        return {
            name: (pa.array(list(values.values())), np.array(list(values))) for name, values in found.items() if values
        }
