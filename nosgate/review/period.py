"""The leads and notices of one period of traffic."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import duckdb
import polars as pl

from nosgate.basics.addresses import parse_addresses
from nosgate.basics.clock import DAY_US
from nosgate.basics.ports import COMMON_PORTS
from nosgate.engine.connections.domains import registrable_domains
from nosgate.model.leads import Lead
from nosgate.model.mutes import Mute, covering
from nosgate.model.notices import Notice
from nosgate.model.unjudged import Gap
from nosgate.review import notices
from nosgate.review.leads import LEAST_CALLS, LEAST_SPAN_US, LEAST_STEPS, LEAST_UPLOAD_BYTES, ranked_leads, step_us_for
from nosgate.review.look_ups import talkative_names, with_domains, with_look_ups
from nosgate.review.suspects import is_upload, with_suspects
from nosgate.store.database import query_text
from nosgate.store.files import Document
from nosgate.udfs.limits import LEAST_HISTORY_S

USUAL_US = DAY_US  # what it takes to see what is usual
# A peer is known once it was called in so many different hours, or was sent so much.
_KNOWN = {"known_hours": 3, "known_bytes": 1_000_000}


class Period(NamedTuple):
    first_us: int
    learnt_us: int  # from when on something can be called new
    end_us: int


def new_from_us(burn_in_end_us: int, learning_s: float, first_us: int) -> int:
    """From when on something can be called new. A burn-in of minutes has seen too little, so then it takes a day."""
    return burn_in_end_us if learning_s >= LEAST_HISTORY_S else first_us + USUAL_US


class Review:
    def __init__(self, connection: duckdb.DuckDBPyConnection, devices: pl.DataFrame, period: Period) -> None:
        """The connection has the views of `add_views`. `devices` have a `device_id`, since numbers group faster."""
        self._connection, self._devices, self._period = connection, devices, period
        connection.register("device_ids", devices.select("device", "device_id").to_arrow())
        connection.execute("CREATE OR REPLACE VIEW numbered AS FROM progress JOIN device_ids USING (device)")
        self.minutes = self._query("select_minutes").join(devices, "device_id", maintain_order="left")

    def leads(
        self, mutes: Sequence[Mute] = (), earlier_progress: str | None = None, still_new: Sequence[Lead] = ()
    ) -> list[Lead]:
        """`earlier_progress` is a query for what is stored of the time before the period, in which `still_new` began."""
        habits = self.habits()
        if earlier_progress:
            habits = self._with_earlier_days(habits, earlier_progress)
        keys = [f"{lead.device} {lead.party}" for lead in still_new]
        habits = habits.with_columns(pl.col("is_new") | pl.format("{} {}", "device", "party").is_in(keys))

        def is_muted(row: Document) -> bool:
            lead = Lead.of(row | {"rank": 1, "reason": ""})
            return bool(covering(mutes, lead.device, lead.behaviour, self._period.end_us))

        return list(map(Lead.of, ranked_leads(habits, is_muted).iter_rows(named=True)))

    def _with_earlier_days(self, habits: pl.DataFrame, earlier_progress: str) -> pl.DataFrame:
        """A weekly backup is not new each week. Those days are many, so they are read only for new suspects."""
        newcomers = with_suspects(habits).filter("is_suspect", "is_new")
        if newcomers.is_empty():
            return habits
        domains = registrable_domains(newcomers["peer_name"])
        newcomers = newcomers.select(
            "device_id", "device_ip", "party", "peer_ip", "peer_name", domain=domains, is_upload=is_upload
        )
        self._connection.register("newcomers", newcomers.to_arrow())
        self._connection.execute(f"CREATE OR REPLACE VIEW earlier_progress AS {earlier_progress}")
        known = self._query("select_known_before", **_KNOWN).with_columns(is_new=False)
        return habits.update(known, on=["device_id", "party"])

    def habits(self) -> pl.DataFrame:
        first_us, learnt_us, end_us = self._period
        asked = with_domains(self._query("select_asked_names"))
        self._connection.register(
            "talkative_names", talkative_names(asked)["device_id", "dns_query", "domain"].to_arrow()
        )
        steps = {
            "step_us": step_us_for(end_us - first_us),
            "least_steps": LEAST_STEPS,
            "least_calls": LEAST_CALLS,
            "least_span_us": LEAST_SPAN_US,
        }
        habits = with_look_ups(self._query("select_habits", **steps, common_ports=COMMON_PORTS), asked)
        outside = habits.filter(~pl.col("is_on_lan")).group_by("device_id").agg(peer_parties=pl.len())
        of_addresses = (
            outside.join(self._devices, "device_id").group_by(peer_ip="device_ip").agg(pl.max("peer_parties"))
        )
        habits = habits.join(of_addresses, "peer_ip", "left")
        uploads = self._query("select_uploads", least_bytes=LEAST_UPLOAD_BYTES, learnt_us=learnt_us, **_KNOWN)
        halves = parse_addresses(uploads["peer_ip"]).select(peer_hi="hi", peer_lo="lo")
        habits = pl.concat([habits, uploads.hstack(halves)], how="diagonal_relaxed")
        old_devices = self.minutes.filter(pl.col("first_sent_us") < learnt_us)["device_id"]
        habits = habits.join(self._query("select_spared"), ["device_id", "peer_hi", "peer_lo"], "anti").with_columns(
            is_new=(pl.col("first_ever_us") >= learnt_us) & pl.col("device_id").is_in(old_devices.implode()),
            has_company=len(outside) > 1,
        )
        return habits.join(self._devices, "device_id")

    def changes(self, gaps: list[Gap]) -> list[Notice]:
        """The notices, other than those of new devices."""
        _, learnt_us, end_us = self._period
        first_callers = self._query("select_first_callers").join(self._devices, "device")
        found = [
            *notices.reachable_devices(first_callers, learnt_us),
            *notices.silences(self.minutes, gaps, learnt_us, end_us),
            *notices.outages(self.minutes, end_us),
        ]
        return sorted(found, key=lambda notice: (notice.start_us, notice.kind, notice.reason))

    def half_seen(self) -> dict[str, str]:
        """By device: what the input lacks of its traffic: what it `sent` or `received`, or its clients' `queries`."""
        return dict(self._query("select_half_seen").join(self._devices, "device_id")["device", "missing"].rows())

    def _query(self, name: str, **parameters: Any) -> pl.DataFrame:
        return pl.DataFrame(self._connection.execute(query_text(name), parameters).to_arrow_table())
