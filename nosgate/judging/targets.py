"""Whom some rows were aimed at, in a form that can be compared with an earlier incident's targets."""

from typing import NamedTuple

import polars as pl

from nosgate.judging.reasons import ranked

_IPV4_HOST_BITS = 8  # a network is a /24, or a /64 in IPv6


class Targets(NamedTuple):
    """One item for each row."""

    peers: list[str]  # the domain that was asked for or called, or else the address
    networks: list[str]
    services: list[str]
    amounts: list[int]

    @classmethod
    def of(cls, samples: pl.DataFrame) -> "Targets":
        targets = cls([], [], [], [])
        columns = ("dns_domain", "peer_domain", "peer_hi", "peer_lo", "proto", "port", "amount")
        for asked, called, hi, lo, proto, port, amount in zip(
            *(samples[name].to_list() for name in columns), strict=True
        ):
            if amount > 0:
                targets.peers.append(f"peer {asked or called or (hi, lo)}")
                targets.networks.append(f"network {hi or lo >> _IPV4_HOST_BITS}")
                targets.services.append(f"service {proto} {port}")
                targets.amounts.append(amount)
        return targets

    @property
    def are_scattered(self) -> bool:
        return bool(self.amounts) and not ranked(self.peers, self.amounts)[1]

    def are_mostly_among(self, own: list[str], others: list[str]) -> bool:
        """`own` is one of the three lists."""
        known = set(others)
        return 2 * sum(amount for each, amount in zip(own, self.amounts, strict=True) if each in known) >= sum(
            self.amounts
        )
