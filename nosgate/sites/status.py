"""How a site is doing. What is going on is judged by the traffic's clock."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from nosgate.basics.clock import DAY_US, HOUR_US, machine_us
from nosgate.model.alerts import Alert
from nosgate.model.devices import Device
from nosgate.model.leads import Lead
from nosgate.model.mutes import Mute
from nosgate.model.notices import Notice
from nosgate.model.record import plain
from nosgate.model.stories import Case
from nosgate.model.unjudged import Gap, RecentLoss, Unjudged
from nosgate.paper.detectors import DEFAULT_ON_TRAFFIC, judges_devices
from nosgate.review.verdict import Situation, Verdict, loss_text, verdict_of
from nosgate.sites import account, cases, records
from nosgate.sites.blind_spots import blind_spots
from nosgate.sites.logbook import read_notes
from nosgate.sites.troubles import INPUT, Trouble, troubles_of
from nosgate.store.files import Document
from nosgate.store.site import Site
from nosgate.store.site_database import SiteDatabase

_CLOCK_IS_AHEAD = "The traffic is dated ahead of this machine, so check both clocks."


@dataclass(frozen=True, kw_only=True)
class Status:
    site: str
    troubles: list[Trouble]
    account: dict[str, int]
    unjudged: list[Unjudged]  # by reason, since the account began
    losses: list[RecentLoss]
    last_traffic_us: int | None
    is_watched: bool
    is_enforcing: bool
    running_alerts: list[Alert]
    gated: list[str]
    ended_alerts: list[Alert]  # in the last day of traffic, like the notices and gaps
    earlier_alerts: list[Alert]
    muted_alert_count: int
    alert_count: int
    notices: list[Notice]
    suspects: list[Lead]
    cases: list[Case]  # of all those alerts and suspects
    lead_count: int
    gaps: list[Gap]
    blind_spots: list[str]
    is_clock_ahead: bool
    devices: list[Device]
    mutes: list[Mute]
    receivers: list[str]
    settings: Document

    @property
    def has_input_stopped(self) -> bool:
        return any(trouble.kind == INPUT for trouble in self.troubles)

    @property
    def is_starting(self) -> bool:
        has_fault = any(trouble.is_worth_a_message for trouble in self.troubles)
        return self.last_traffic_us is None and self.is_watched and not has_fault

    @property
    def lesser_loss_texts(self) -> list[str]:
        """Of the losses that are no trouble."""
        return [loss_text(loss) for loss in self.losses if not loss.is_much]

    @property
    def troubles_of_import(self) -> list[Trouble]:
        """That its files are old is no news to whoever imports them."""
        return [trouble for trouble in self.troubles if trouble.kind != INPUT or trouble.is_worth_a_message]

    @property
    def verdict(self) -> Verdict:
        if self.is_starting:
            return Verdict("Watching is starting.", "Watching is starting", "warn")
        return verdict_of(self._situation(self.troubles, self.running_alerts))

    def verdict_on_import(self, new_alerts: list[Alert]) -> Verdict:
        return verdict_of(replace(self._situation(self.troubles_of_import, new_alerts), scope="import"))

    def cases_of(self, alerts: Sequence[Alert], suspects: Sequence[Lead] = ()) -> list[Case]:
        case_ids = {each.case_id for each in alerts} | {each.case_id for each in suspects}
        return [case for case in self.cases if case.case_id in case_ids]

    def document(self) -> Document:
        head = {"verdict": self.verdict.text, "is_healthy": not self.troubles}
        document: Document = head | plain(replace(self, cases=[]), "site")
        document |= {"cases": [case.document() for case in self.cases], "has_input_stopped": self.has_input_stopped}
        troubles = [trouble._asdict() | {"headline": trouble.headline} for trouble in self.troubles]
        return document | {"troubles": troubles, "problems": [trouble.text for trouble in self.troubles]}

    def _situation(self, troubles: Sequence[Trouble], alerts: list[Alert]) -> Situation:
        return Situation(
            scope="stopped" if self.has_input_stopped else "site",
            devices=self.devices,
            alerts=alerts,
            ended_alerts=self.ended_alerts,
            suspects=self.suspects,
            cases=self.cases_of(alerts, self.suspects),
            losses=self.losses,
            gaps=self.gaps,
            blind_spots=self.blind_spots,
            trouble=troubles[0].headline if troubles else None,
            has_rules=any(map(judges_devices, self.settings.get("detectors") or [DEFAULT_ON_TRAFFIC])),
            caveats=[_CLOCK_IS_AHEAD] * self.is_clock_ahead,
        )


def status_of(site: Site, now_us: int | None = None, lists_all: bool = False) -> Status:
    """With `lists_all`, `earlier_alerts` lists those from before the last day too."""
    now_us, is_watched = now_us or machine_us(), site.is_watched
    with SiteDatabase(site, survives_full_disk=True) as database, database.snapshot():
        pulse, mutes = records.pulse_of(database), records.read_mutes(database)
        clock_us, since_us = pulse.clock_us, pulse.clock_us - DAY_US
        alerts = records.read_alerts(database, "end_us > ?", 0 if lists_all else since_us)
        shown = [alert for alert in alerts if not (alert.is_muted or records.is_covered(alert, mutes, clock_us))]
        recent = [alert for alert in shown if alert.end_us > since_us]
        troubles = troubles_of(database, now_us, read_notes(site).faults if is_watched else None)
        has_stopped = any(trouble.kind == INPUT for trouble in troubles)
        chronicle = cases.chronicle_of(database, recent)
        running = [alert for alert in recent if chronicle.goes_on(alert)]
        running_ids = {alert.alert_id for alert in running}
        devices, suspects = records.read_devices(database), records.read_suspects(database)
        case_ids = [each.case_id for each in shown] + [each.case_id for each in suspects]
        return Status(
            site=site.name,
            troubles=troubles,
            account=account.totals(database),
            unjudged=_by_reason(account.read_unjudged(database)),
            losses=account.recent_losses(database),
            last_traffic_us=pulse.newest_us,
            is_watched=is_watched,
            is_enforcing=is_watched and pulse.is_enforcing,
            running_alerts=running,
            gated=list(dict.fromkeys(each.device_ip for each in running if is_watched and each.gate == "enforced")),
            ended_alerts=[alert for alert in recent if alert.alert_id not in running_ids],
            earlier_alerts=[alert for alert in shown if alert.end_us <= since_us],
            muted_alert_count=sum(alert.end_us > since_us for alert in alerts) - len(recent),
            alert_count=database.values("SELECT count(*) FROM alerts")[0],
            notices=[each for each in records.read_notices(database) if _is_recent(each, since_us)],
            suspects=suspects,
            cases=cases.read_cases(database, case_ids, has_stopped),
            lead_count=database.values("SELECT count(*) FROM leads")[0],
            # One that ends after the site's present leads up to traffic that a wrong clock has dated.
            gaps=[gap for gap in records.read_gaps(database) if since_us < gap.end_us <= clock_us + HOUR_US],
            is_clock_ahead=(pulse.newest_us or 0) > now_us + HOUR_US,
            devices=devices,
            blind_spots=blind_spots(database, devices, since_us),
            mutes=[mute for mute in mutes if not mute.has_ended],
            receivers=database.values("SELECT service FROM receivers ORDER BY service"),
            settings=database.fact("settings", {}),
        )


def _is_recent(notice: Notice, since_us: int) -> bool:
    is_still_silent = notice.kind == "silent" and notice.end_us is None
    return is_still_silent or (notice.end_us or notice.start_us) > since_us


def _by_reason(rows: list[Unjudged]) -> list[Unjudged]:
    """The largest first."""
    sums: dict[str, Unjudged] = {}
    for row in rows:
        total = sums.setdefault(row.reason, replace(row, records=0))
        total.records += row.records
        total.first_us, total.last_us = min(total.first_us, row.first_us), max(total.last_us, row.last_us)
    return sorted(sums.values(), key=lambda total: -total.records)
