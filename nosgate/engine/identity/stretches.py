"""Give each stretch of a flow its owner and its flow id. A flow has one owner: if that changes, a new flow opens."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from nosgate.basics.addresses import address_text
from nosgate.basics.arrays import Array
from nosgate.basics.clock import SECOND_US
from nosgate.engine.identity.ends import End
from nosgate.engine.identity.knowledge import LONG_AGO_US, Knowledge
from nosgate.engine.identity.owners import DOWN, Owner, Stands, owner_of, standing
from nosgate.engine.identity.precedents import Case, as_stranger, cases_of, precedent
from nosgate.udfs.flows import FLOW, GOES_ON, HAS_OTHER_MACS, NO_STRETCH, OPENS

_OWNER = np.dtype([(name, FLOW[name]) for name in Owner._fields])


class Stretches(NamedTuple):
    """In time order. The time and the ends are those of each one's first packet."""

    cuts: Array
    flows: Array
    ts_us: Array
    src: Array
    dst: Array


class Decided(NamedTuple):
    stretches: int  # how many
    openers: list[int]  # those that open a flow
    device_macs: list[int]  # of those
    addresses: pa.DictionaryArray  # of each stretch's device, as text


class _Decisions:
    """Those of one piece of traffic. Many stretches share one, so a stretch has only its place in these lists."""

    def __init__(self, known: Knowledge, learns_ipv6: bool, stretches: Stretches, from_table: list[Owner]) -> None:
        self._known, self._learns_ipv6, self._src, self._dst = known, learns_ipv6, stretches.src, stretches.dst
        self.owners, self.stands = from_table, list[Stands | None]([None] * len(from_table))
        self._precedents: dict[Case, tuple[int, Stands]] = {}

    def of_new_flow(self, at: int, ts_us: int, case: Case, is_from_lease: bool) -> int:
        found = self._precedents.get(case) or (is_from_lease and self._precedents.get(as_stranger(self._known, case)))
        if found and found[1](ts_us, 1):
            return found[0]
        owner, src, dst = self._decide(at, ts_us)
        settled = precedent(self._known, owner, case, src, dst)
        if settled:
            self._precedents[settled[0]] = len(self.owners), settled[1]
        return self._add(owner, settled[1] if settled and owner.claim_mac else None)

    def at_these_macs(self, at: int, place: int) -> int:
        """The same owner, with the test of whether it stands for this stretch's packets."""
        owner = self.owners[place]
        own = End._make((self._dst if owner.clique_id == DOWN else self._src).item(at))
        return self._add(owner, standing(self._known, owner, own))

    def of_live_flow(self, at: int, ts_us: int, was: Owner) -> tuple[int, bool]:
        """Also whether the flow must be opened anew, since later steps learn of changes only from new flows.

        It must if its owner changed, if it became or ceased to be forged, or if a move was undone.
        """
        owner = self._decide(at, ts_us)[0]
        device = self._known.devices.get(owner.device_id)
        is_retraction = device is not None and device.retracted_us == ts_us
        is_news = owner.device_id != was.device_id or owner.is_forged != was.is_forged or is_retraction
        return self._add(owner if is_news else owner._replace(clique_id=was.clique_id), None), is_news

    def _decide(self, at: int, ts_us: int) -> tuple[Owner, End, End]:
        routers, src, dst = len(self._known.routers), End._make(self._src.item(at)), End._make(self._dst.item(at))
        owner = owner_of(self._known, self._learns_ipv6, src, dst, ts_us)
        if len(self._known.routers) > routers:
            self._precedents.clear()
        return owner, src, dst

    def _add(self, owner: Owner, stands: Stands | None) -> int:
        self.owners.append(owner)
        self.stands.append(stands)
        return len(self.owners) - 1


def decide(known: Knowledge, learns_ipv6: bool, stretches: Stretches, next_flow: int, newcomers: int) -> Decided:
    """Write the owners and ids into `stretches.flows`. It stops with the second in which `known` has so many `newcomers`."""
    cuts, flows, times_us, src, dst = stretches
    is_new, fields = cuts["kind"] == OPENS, list(Owner._fields)
    from_table = np.flatnonzero((cuts["previous"] == NO_STRETCH) & ~is_new)
    decisions = _Decisions(known, learns_ipv6, stretches, list(map(Owner._make, flows[fields][from_table].tolist())))
    places, flow_ids = np.searchsorted(from_table, np.arange(len(cuts))).tolist(), flows["flow_id"].tolist()
    cases = cases_of(src.compress(is_new), dst.compress(is_new))
    are_from_leases = iter((src["is_listed"] & src["is_leased"])[is_new].tolist())
    openers, device_macs, stop_us, count = list[int](), list[int](), -LONG_AGO_US, len(cuts)
    columns = (times_us, cuts["kind"], cuts["previous"], cuts["packets"])
    for at, ts_us, kind, previous, packets in zip(range(count), *(each.tolist() for each in columns), strict=True):
        if ts_us >= stop_us:
            count = at
            break
        if kind == OPENS:
            places[at] = decisions.of_new_flow(at, ts_us, next(cases), next(are_from_leases))
        else:
            if previous != NO_STRETCH:
                places[at], flow_ids[at] = places[previous], flow_ids[previous]
            if kind == GOES_ON or not decisions.owners[places[at]].claim_mac:
                continue
            if kind == HAS_OTHER_MACS or not decisions.stands[places[at]]:
                places[at] = decisions.at_these_macs(at, places[at])
            if (stands := decisions.stands[places[at]]) and stands(ts_us, packets):
                continue
            places[at], is_news = decisions.of_live_flow(at, ts_us, decisions.owners[places[at]])
            if not is_news:
                continue
        flow_ids[at], device = next_flow + len(openers), known.devices.get(decisions.owners[places[at]].device_id)
        openers.append(at)
        device_macs.append(device.mac if device else 0)
        if known.newcomers >= newcomers:
            stop_us = (ts_us // SECOND_US + 1) * SECOND_US
    chosen = np.array(places[:count])
    flows[fields][:count] = np.fromiter(decisions.owners, _OWNER).take(chosen)
    flows["flow_id"] = flow_ids
    addresses = pa.array([address_text(owner.device_hi, owner.device_lo) for owner in decisions.owners], pa.string())
    return Decided(count, openers, device_macs, addresses.dictionary_encode().take(chosen))
