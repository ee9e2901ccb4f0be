"""Whom the rows behind a hit were aimed at."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import polars as pl

from nosgate.basics.addresses import IPV4_HOST_BITS, address_text, service_text
from nosgate.basics.names import shown_name
from nosgate.engine.judging.samples import SAMPLE_ROWS
from nosgate.engine.judging.sentences import ranked

# Traffic to strangers is taken for the cause of a hit if it makes up at least this share of what was counted.
# A limit on the lowest steps is at least 1.6 times the record by default, so the extra traffic that passes it is
# over a third of the total. The share is set lower to leave room for error.
_LEAST_SHARE_OF_A_CAUSE = 0.2
_HOSTS_OF_A_SWEEP = 10  # on one port. A browser has fewer calls pending when a second ends.


def likely_cause(rows: pl.DataFrame, start_us: int, end_us: int, is_floor: bool) -> pl.DataFrame:
    """Of the samples of that time, those of strangers if they add enough to be the cause, or else the latest of all."""
    is_stranger, starts_us, amounts = (
        rows[name].to_numpy(writable=True) for name in ("is_stranger", "start_us", "amount")
    )
    rates = []
    for own in (is_stranger, ~is_stranger):
        # A limit on the lowest steps cannot be passed by one burst, so no row counts for more than twice the median.
        if is_floor and (own & (amounts > 0)).any():
            amounts[own] = amounts[own].clip(0, 2 * np.median(amounts[own & (amounts > 0)]))
        since_us = starts_us[own][0] if own.sum() == SAMPLE_ROWS else start_us
        rates.append(amounts[own].sum() / (end_us - since_us))
    rows = rows.drop("amount").hstack([pl.Series("amount", amounts)])
    are_cause = rates[0] > 0 and rates[0] >= _LEAST_SHARE_OF_A_CAUSE * sum(rates)
    return rows.filter(is_stranger) if are_cause and not is_stranger.all() else rows.tail(SAMPLE_ROWS)


def hosts_and_ports(rows: pl.DataFrame) -> tuple[list[str], list[str]]:
    """All that the rows are aimed at, as a sentence names them."""
    counted = rows.filter(rows["amount"] > 0).select("peer_name", "peer_hi", "peer_lo", "proto", "port").rows()
    return (
        _without_strays([shown_name(name) if name else address_text(hi, lo) for name, hi, lo, _, _ in counted]),
        _without_strays([service_text(proto, port) for _, _, _, proto, port in counted]),
    )


def swept_ports(rows: pl.DataFrame, tries: pl.DataFrame) -> list[str]:
    """Of the samples of `TRIES`, the ports that belong to the scan of these rows.

    The rows may lack some, since they are only the latest, and a scan counts each host on its first port alone.
    """
    networks = {_network(*peer) for peer in rows.select("peer_hi", "peer_lo").rows()}
    hosts: Counter[str] = Counter()
    for hi, lo, proto, port, count in dict.fromkeys(tries["peer_hi", "peer_lo", "proto", "port", "amount"].rows()):
        if count >= _HOSTS_OF_A_SWEEP or _network(hi, lo) in networks:
            hosts[service_text(proto, port)] += count
    return [port for port, count in hosts.items() if count > 1]


def _without_strays(names: list[str]) -> list[str]:
    """The commonest first. One that comes once is an ordinary call that failed meanwhile, unless most come once."""
    counts = Counter(names).most_common()
    repeated = {name: count for name, count in counts if count > 1}
    return list(repeated if 2 * sum(repeated.values()) > len(names) else dict(counts))


def _network(hi: int, lo: int) -> int:
    return hi or lo >> IPV4_HOST_BITS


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
                targets.networks.append(f"network {_network(hi, lo)}")
                targets.services.append(f"service {proto} {port}")
                targets.amounts.append(amount)
        return targets

    @property
    def are_scattered(self) -> bool:
        return bool(self.amounts) and not ranked(self.peers, self.amounts)[1]

    @property
    def are_probes(self) -> bool:
        """Whether most of the amount is one packet or call for each peer."""
        return 2 * len(set(self.peers)) > sum(self.amounts)

    @property
    def are_one_service(self) -> bool:
        """Whether most of the amount goes to one port of one peer."""
        return bool(self.amounts) and ranked(zip(self.peers, self.services, strict=True), self.amounts)[1]

    def without_bystanders(self) -> "Targets":
        """Where one peer has most of the amount, the rows of that peer alone."""
        if self.are_scattered or not self.amounts:
            return self
        leader = ranked(self.peers, self.amounts)[0][0]
        return Targets._make(
            [each for each, peer in zip(values, self.peers, strict=True) if peer == leader] for values in self
        )

    def share_among(self, own: list[str], others: list[str]) -> float:
        """Of the amount. `own` is one of the three lists."""
        known = set(others)
        shared = sum(amount for each, amount in zip(own, self.amounts, strict=True) if each in known)
        return shared / sum(self.amounts) if self.amounts else 1.0
