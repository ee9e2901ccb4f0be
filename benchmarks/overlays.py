"""Lay generated attacks over a real device's traffic, and see which are found."""

import copy
import functools
import zlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from benchmarks.judging import judged, progress_in
from benchmarks.recordings import BUDGET, Recording, number_of
from nosgate.basics.addresses import format_addresses
from nosgate.basics.clock import SECOND_US
from nosgate.basics.ports import DNS_PORT
from nosgate.engine.connections.domains import registrable_domains
from nosgate.engine.judging.driver import Driver
from nosgate.paper.households.attacks import ATTACKS, QUIET_DURATION_S, usual_duration_s
from nosgate.paper.households.channels import CHANNELS
from nosgate.paper.households.overlay import attack_packets, busiest_hour, talker_like

_DEADLINES_S = {"flood": 10, "fast-scan": 60}  # for their loud forms; any other must be found while it lasts
_EARLY_US = 3600 * SECOND_US  # most attacks are found by then, and need not be judged further
# The other uploads go to a computer's own cloud or are small, and those are not judged.
_ON_COMPUTERS = ("flood", "fast-scan", "slow-scan", "guessing", "dns-tunnel", "video-flood", "beacon", *CHANNELS)


class Outcome(NamedTuple):
    budget: float
    start: str  # the device and the seed
    kind: str
    is_quiet: bool
    is_alerted: bool
    is_found: bool  # by an alert, or on a computer as a suspect


class Trial(NamedTuple):
    driver: Driver  # at the attack's start
    device_id: int
    start_us: int
    end_us: int
    attack: pl.DataFrame
    start: str
    kind: str
    is_quiet: bool


def trials(recording: Recording, seeds: Sequence[int], budget: float, is_computer: bool) -> Iterator[Trial]:
    """For each seed, every kind and form of attack starts at one random moment at which the device is judged."""
    for address in recording.sample.devices:
        starts_us, kinds = _starts_us(recording, address, seeds), _ON_COMPUTERS if is_computer else list(ATTACKS)
        name = recording.sample.name if len(recording.sample.devices) == 1 else address
        drivers = recording.drivers_at([start_us for start_us, _ in starts_us], {BUDGET: budget})
        for driver, (start_us, seed) in zip(drivers, starts_us, strict=True):
            for (kind, is_quiet), attack in _attacks(recording, address, start_us, seed, kinds):
                length_s = usual_duration_s(kind, is_quiet)
                end_us = start_us + SECOND_US * round(length_s if is_quiet else _DEADLINES_S.get(kind, length_s))
                device_id = recording.device_id(address)
                yield Trial(driver, device_id, start_us, end_us, attack, f"{name}, {seed}", kind, is_quiet)


def outcomes(
    recording: Recording, seeds: Sequence[int], budgets: Sequence[float], is_computer: bool
) -> Iterator[Outcome]:
    for budget in budgets:
        raises_alert_anyway = functools.cache(is_alerted)  # such an alert finds nothing
        for trial in trials(recording, seeds, budget, is_computer):
            when = (trial.driver, recording, trial.device_id, trial.start_us, trial.end_us)
            has_alert = is_alerted(*when, trial.attack) and not raises_alert_anyway(*when)
            is_found = has_alert or (is_computer and _is_a_suspect(recording, trial.end_us, trial.attack))
            yield Outcome(budget, trial.start, trial.kind, trial.is_quiet, has_alert, is_found)


def _is_a_suspect(recording: Recording, end_us: int, attack: pl.DataFrame) -> bool:
    """Whether a review at its end has a suspect that names one of its peers, or the domain that it asks under."""
    peers = attack.filter(~pl.col("is_on_lan"), pl.col("port") != DNS_PORT)
    names = {*format_addresses(peers["peer_hi"].to_numpy(), peers["peer_lo"].to_numpy())}
    names |= {*registrable_domains(attack["dns_query"].drop_nulls())}
    leads = recording.review(recording.benign, end_us, attack).leads()
    return any(lead.is_suspect and {lead.peer_ip, lead.peer_name} & names for lead in leads)


def laid_over(recording: Recording, start_us: int, end_us: int, attack: pl.DataFrame) -> pl.DataFrame:
    both = [recording.between(start_us, end_us).select(attack.columns), attack.filter(pl.col("start_us") < end_us)]
    return pl.concat(both, how="vertical_relaxed").sort("start_us", maintain_order=True)


def is_alerted(
    driver: Driver, recording: Recording, device_id: int, start_us: int, end_us: int, attack: pl.DataFrame | None = None
) -> bool:
    """Whether a copy of the driver alerts on the device in that time."""
    rows = recording.between(start_us, end_us) if attack is None else laid_over(recording, start_us, end_us, attack)
    twin, early_us = copy.deepcopy(driver), min(end_us, start_us + _EARLY_US)
    for from_us, to_us in ((start_us, early_us), (early_us, end_us)):
        findings = judged(twin, rows.filter(pl.col("start_us").is_between(from_us, to_us, "left")), to_us)
        if any(finding.alert and finding.device_id == device_id for finding in findings):
            return True
    return False


def _starts_us(recording: Recording, address: str, seeds: Sequence[int]) -> list[tuple[int, int]]:
    """With their seeds, in time order."""
    [device] = (each for each in recording.result["devices"] if each["device_ip"] == address)
    first_us, last_us = recording.result["burn_in_end_us"], device["last_us"] - QUIET_DURATION_S * SECOND_US
    own = zlib.crc32(f"{recording.sample.name} {address}".encode())
    moments_us = (np.random.default_rng([seed, own]).uniform(first_us, last_us) for seed in seeds)
    return sorted(
        (round(moment_us / SECOND_US) * SECOND_US, seed) for moment_us, seed in zip(moments_us, seeds, strict=True)
    )


def _attacks(
    recording: Recording, address: str, start_us: int, seed: int, kinds: Sequence[str]
) -> Iterator[tuple[tuple[str, bool], pl.DataFrame]]:
    """The rows of `progress` that each adds."""
    packets, own, device_id = (
        recording.packets,
        number_of(address),
        recording.device_id(address),
    )
    packets = packets.with_columns(src_mac=0, dst_mac=0)
    span_s = (packets["ts_us"][-1] - packets["ts_us"][0]) / SECOND_US
    device = talker_like(packets.filter(src_lo=own), own, span_s, seed)
    device.busiest_hour = busiest_hour([packets], own, start_us)
    # The device's own peers keep the names that it knows them by.
    names = recording.between(-(2**62), start_us).filter(device_id=device_id).drop_nulls("peer_name")
    names = names.group_by("peer_lo").agg(known_name=pl.last("peer_name"), known_domain=pl.last("peer_domain"))
    for kind in kinds:
        for is_quiet in (False, True):
            # An answered look-up shows the tracker that both directions are recorded.
            attack = attack_packets(device, kind, start_us, usual_duration_s(kind, is_quiet), is_quiet)
            device.parts = []
            device.look_up(np.array([-5.0]), ["both-ways.example"])
            [rows] = progress_in(pl.concat([device.packets(), attack], how="diagonal_relaxed"), local=recording.local)
            rows = rows.filter(pl.col("start_us") >= start_us, device_lo=own).join(
                names, "peer_lo", "left", maintain_order="left"
            )
            rows = rows.with_columns(
                device_id=pl.lit(device_id, pl.Int32),
                peer_name=pl.coalesce("peer_name", "known_name"),
                peer_domain=pl.coalesce("peer_domain", "known_domain"),
            )
            yield (kind, is_quiet), rows.drop("known_name", "known_domain")
