"""A stored capture, summed up. The terminal, the report, the UI and `--json` all show this."""

from collections import Counter
from collections.abc import Container, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, cast

from nosgate.basics.addresses import PROTOCOLS_BY_NUMBER
from nosgate.basics.clock import DAY_US, SECOND_US, WINDOW_US
from nosgate.basics.units import counted
from nosgate.model.alerts import Alert
from nosgate.model.devices import STATE_WORDS, Device
from nosgate.model.leads import Lead, untold_suspects
from nosgate.model.notices import Notice
from nosgate.model.record import plain
from nosgate.model.stories import Case, Chronicle, Extent, Prelude
from nosgate.model.unjudged import Gap, Unjudged
from nosgate.review.verdict import Tone, Verdict
from nosgate.settings.load import changed_settings
from nosgate.stages.notes import Notes, notes_of
from nosgate.store import database
from nosgate.store.files import Document
from nosgate.store.parquet import read_records, read_table
from nosgate.store.partition import Partition
from nosgate.tables import TABLES

_VERDICT_STAGES = ("input", "engine")
_LINKS = ("up", "down", "lan")


class Contacts(NamedTuple):
    """Whom a device dealt with."""

    peers: int = 0
    top_peer: str | None = None
    top_services: tuple[str, ...] = ()


@dataclass(frozen=True)
class LabelledIncident:
    """A labelled one. It is found if its device has an alert whose behaviour overlaps it."""

    incident_id: int
    address: str
    start_us: int
    end_us: int
    device: str | None
    alert_id: int | None
    reported_us: int | None


@dataclass(frozen=True)
class QueueFigures:
    """What the paper's chain adds."""

    contract: str
    buffer_ms: float | None
    link_bps: dict[str, float]
    assumed_links: list[str]
    detection_metrics: list[Document]
    queue_metrics: list[Document]
    warnings: list[str]


@dataclass(frozen=True, kw_only=True)
class Analysis:
    capture: str
    verdict: Verdict
    input: Document  # all that was read, with the span of what was judged
    baseline: Document | None
    is_log: bool
    calibrated: bool
    local_networks: list[str]
    start_us: int
    burn_in_end_us: int
    end_us: int
    alerts: list[Alert]
    cases: list[Case]
    suppressed_alerts: int
    devices: list[Device]  # those with most alerts first, and then the busiest
    contacts: dict[str, Contacts]  # by device
    leads: list[Lead]
    notices: list[Notice]
    unjudged: list[Unjudged]
    gaps: list[Gap]
    incidents: list[LabelledIncident]
    queues: QueueFigures | None
    warnings: list[str]  # those that bear on the verdict
    settings: Document

    @property
    def suspects(self) -> list[Lead]:
        return untold_suspects(self.leads, self.alerts)

    @property
    def recorded_s(self) -> float:
        missing_us = sum(gap.end_us - gap.start_us for gap in self.gaps)
        return max(0, int(self.input["last_us"] - self.input["first_us"]) - missing_us) / SECOND_US

    @property
    def judged_device_days(self) -> float:
        return sum(device.judged_s for device in self.devices) * SECOND_US / DAY_US

    @property
    def alerts_per_device_day(self) -> float | None:
        """Of the time in which devices were judged against their own habits."""
        from_us = {device.device: device.judged_from_us for device in self.devices if device.judged_from_us is not None}
        raised = sum(alert.device in from_us and alert.start_us >= from_us[alert.device] for alert in self.alerts)
        return raised / self.judged_device_days if from_us else None

    def statuses(self) -> dict[str, str]:
        """By device: its alerts, or else its suspects, or else its state, in words."""
        words = STATE_WORDS | {"judged": "no alert"}
        statuses = {each.device: words[each.state] for each in self.devices}
        for noun, found in (("suspect", self.suspects), ("alert", self.alerts)):
            counts = Counter(each.device for each in found)
            statuses |= {device: counted(counts[device], noun) for device in statuses if counts[device]}
        return statuses

    def document(self) -> Document:
        document: Document = plain(replace(self, cases=[]), "corpus")
        contacts, queues = document.pop("contacts"), document.pop("queues") or {"warnings": []}
        for device, status in zip(document["devices"], self.statuses().values(), strict=True):
            device |= contacts[device["device"]] | {"status": status}
        return {**document, **queues} | {
            "verdict": self.verdict.text,
            "cases": [case.document() for case in self.cases],
            "warnings": [*self.warnings, *queues["warnings"]],
            "judged_device_days": self.judged_device_days,
            "alerts_per_device_day": self.alerts_per_device_day,
            "changed_settings": changed_settings(self.settings),
        }


def analysis_of(partition: Partition, run: Document, with_queues: bool) -> Analysis:
    """`run` must have got as far as the engine, or `with_queues` to its end."""
    paths, notes, stages = partition.tables_of(run), notes_of(run), run["stages"]
    alerts, devices = read_records(paths["alerts"], Alert), read_records(paths["devices"], Device)
    alerted, (first_us, last_us) = Counter(alert.device for alert in alerts), notes["span_us"]
    devices.sort(
        key=lambda each: (-alerted[each.device], -(each.sent_bytes or 0) - (each.received_bytes or 0), each.device)
    )
    verdict, contacts = notes["verdict"], _contacts(paths)
    leads, gaps = read_records(paths["leads"], Lead), read_records(paths["gaps"], Gap)
    chronicle = Chronicle(
        first_us=first_us,
        end_us=last_us,
        reviewed_us=last_us,
        gaps=gaps,
        extents={topic: Extent(*extent) for topic, extent in notes["extents"].items()},
        preludes=[Prelude(*prelude) for prelude in notes["preludes"]],
    )
    # A detector of single flows that stays silent bears on the verdict.
    bearing = (*_VERDICT_STAGES, *["thresholds"] * ("alarm_runs" in stages["engine"]["inputs"]))
    return Analysis(
        capture=partition.name,
        verdict=Verdict(verdict["text"], verdict["headline"], cast(Tone, verdict["tone"])),
        input=notes["input"],
        baseline=notes.get("baseline"),
        is_log=notes["is_log"],
        calibrated=any(device.judged_s for device in devices)
        and ("thresholds" not in bearing or notes["is_calibrated"]),
        local_networks=notes["local_networks"],
        start_us=first_us // WINDOW_US * WINDOW_US,
        burn_in_end_us=notes["burn_in_end_us"],
        end_us=(last_us // WINDOW_US + 1) * WINDOW_US,
        alerts=alerts,
        cases=chronicle.cases([*alerts, *untold_suspects(leads, alerts)]),
        suppressed_alerts=notes["suppressed_alerts"],
        devices=devices,
        contacts={device.device: contacts.get(device.device, Contacts()) for device in devices},
        leads=leads,
        notices=read_records(paths["notices"], Notice),
        unjudged=read_records(paths["unjudged"], Unjudged),
        gaps=gaps,
        incidents=[
            _incident(row, device, alerts)
            for row, device in zip(read_table(paths["incidents"]).to_pylist(), notes["incident_devices"], strict=True)
        ],
        queues=_queues(paths, notes, _warnings(stages, stages.keys() - bearing)) if with_queues else None,
        warnings=_warnings(stages, bearing),
        settings=run["settings"],
    )


def _warnings(stages: Document, names: Container[str]) -> list[str]:
    return list(dict.fromkeys(each for name, stage in stages.items() if name in names for each in stage["warnings"]))


@database.retried_with_more_memory
def _contacts(paths: Mapping[str, Path]) -> dict[str, Contacts]:
    with database.connect(paths["peers"].parents[1]) as connection:
        database.add_views(connection, database.stored({name: paths[name] for name in database.OF_A_CAPTURE}))
        rows = connection.execute(database.query_text("select_device_contacts"), {"protocols": PROTOCOLS_BY_NUMBER})
        return {
            device: Contacts(peers, top_peer, tuple(services)) for device, peers, top_peer, services in rows.fetchall()
        }


def _incident(row: Document, device: str | None, alerts: list[Alert]) -> LabelledIncident:
    own = (each for each in alerts if row["address"] == each.device_ip or (device and each.device == device))
    first = next((each for each in own if each.began_us < row["end_us"] and row["start_us"] <= each.last_us), None)
    answer = (first.alert_id, first.start_us) if first else (None, None)
    return LabelledIncident(row["incident_id"], row["address"], row["start_us"], row["end_us"], device, *answer)


def _queues(paths: Mapping[str, Path], notes: Notes, warnings: list[str]) -> QueueFigures:
    detection_metrics, queue_metrics = (
        read_table(paths[table], [each.name for each in TABLES[table].shown_columns("corpus")]).to_pylist()
        for table in ("detection_metrics", "queue_metrics")
    )
    link_bps = dict(zip(_LINKS, notes["link_bps"], strict=True))
    return QueueFigures(
        notes["contract"],
        notes["buffer_ms"],
        link_bps,
        notes["assumed_links"],
        detection_metrics,
        queue_metrics,
        warnings,
    )
