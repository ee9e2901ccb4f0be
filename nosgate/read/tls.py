"""Reassemble one direction of a TLS handshake, as far as its server name or its leaf certificate."""

import struct
import warnings
from collections.abc import Iterator

from nosgate.basics.names import escaped_label

_HANDSHAKE_RECORD = 22
_CLIENT_HELLO, _SERVER_HELLO, _CERTIFICATE = 1, 2, 11
_SERVER_NAME_EXTENSION = 0
MAX_BYTES, MAX_SEGMENTS = 65_536, 512


class TlsStream:
    def __init__(self, seq: int, opened_us: int) -> None:
        self.opened_us = opened_us
        self.is_done = False
        self._first_seq = seq
        self._received = b""
        self._early: dict[int, bytes] = {}
        self._segments = self._bytes = 0

    def feed(self, seq: int, payload: bytes) -> Iterator[tuple[str, str | float]]:
        """Yields (column, value) from the segment that completes it."""
        self._segments, self._bytes = self._segments + 1, self._bytes + len(payload)
        place = (seq - self._first_seq) % 2**32
        if place < MAX_BYTES:
            self._early[place] = max(payload, self._early.get(place, b""), key=len)
        for start in sorted(self._early):
            if start <= len(self._received):
                self._received += self._early.pop(start)[len(self._received) - start :]
        messages, has_ended = _handshake_bytes(self._received)
        self.is_done = has_ended or self._segments >= MAX_SEGMENTS or self._bytes >= MAX_BYTES
        while len(messages) >= 4:
            kind, length, body = messages[0], int.from_bytes(messages[1:4]), messages[4:]
            if kind == _CLIENT_HELLO and len(body) >= length:
                self.is_done = True
                if name := _server_name(body[:length]):
                    yield "tls_sni", name
            elif kind == _CERTIFICATE and len(body) >= 6 + (leaf := int.from_bytes(body[3:6])):
                self.is_done = True
                if (days := _valid_days(body[6 : 6 + leaf])) is not None:
                    yield "tls_cert_days", days
            if kind != _SERVER_HELLO:
                return
            messages = body[length:]


def _handshake_bytes(records: bytes) -> tuple[bytes, bool]:
    """The content of the leading handshake records, the last maybe in part, and whether another kind follows."""
    parts, at = [], 0
    while at < len(records) and records[at] == _HANDSHAKE_RECORD:
        end = at + 5 + int.from_bytes(records[at + 3 : at + 5])
        parts.append(records[at + 5 : end])
        at = end
    return b"".join(parts), at < len(records)


def _server_name(body: bytes) -> str | None:
    import dpkt

    try:
        extensions = getattr(dpkt.ssl.TLSClientHello(body), "extensions", [])
    except (dpkt.Error, dpkt.ssl.SSL3Exception, struct.error, IndexError):
        return None
    for kind, value in extensions:
        if kind == _SERVER_NAME_EXTENSION and len(value) > 5:
            name = value[5 : 5 + min(int.from_bytes(value[3:5]), 255)]
            return ".".join(map(escaped_label, name.split(b".")))
    return None


def _valid_days(der: bytes) -> float | None:
    from cryptography import x509

    try:
        with warnings.catch_warnings(action="ignore"):  # devices have certificates that break many rules
            certificate = x509.load_der_x509_certificate(der)
            validity = certificate.not_valid_after_utc - certificate.not_valid_before_utc
    except (ValueError, x509.InvalidVersion):
        return None
    return max(0.0, validity.total_seconds() / 86_400)
