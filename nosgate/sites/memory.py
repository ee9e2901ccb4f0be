"""A site's engine: load it under today's settings, keep what it has learnt wherever that still holds, and save it."""

import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nosgate.basics.clock import SECOND_US, WINDOW_US, burn_in_windows
from nosgate.basics.errors import InputError
from nosgate.engine import state
from nosgate.engine.decisions import Decisions
from nosgate.engine.engine import Engine, stream_settings
from nosgate.model.mutes import Mute
from nosgate.paper.detectors import judges_devices
from nosgate.read.list_files import ListFiles
from nosgate.read.peer_databases import PeerDatabases
from nosgate.settings.load import flatten, is_setting, selected, setting_text, values_of
from nosgate.settings.model import Settings
from nosgate.settings.values import duration_s
from nosgate.store.files import Document, hash_file
from nosgate.store.site import Site
from nosgate.store.site_database import SiteDatabase


@dataclass(frozen=True)
class SiteSettings:
    settings: Settings
    given: Document  # now or earlier, and without the secret ones. The site remembers these.
    changes_input: bool  # whether files are now read in another way
    changed: frozenset[str] = frozenset()  # the keys whose values are new

    @classmethod
    def of(cls, site: Site, given: Mapping[str, Any]) -> "SiteSettings":
        """What is given now wins over what was given before."""
        remembered: Document = {}
        if site.exists:
            with SiteDatabase(site, survives_full_disk=True) as database:
                remembered = database.fact("settings", {})
        return cls.layered(remembered, given)

    @classmethod
    def layered(cls, remembered: Document, given: Mapping[str, Any]) -> "SiteSettings":
        remembered = {key: value for key, value in remembered.items() if is_setting(key)}  # a plug-in may be gone
        settings = stream_settings(remembered, given)
        values = values_of(settings)
        kept = {key: values[key] for key in (*remembered, *flatten(given)) if key in values}
        changed = frozenset(key for key, value in kept.items() if remembered.get(key) != value)
        return cls(settings, kept, any(key.startswith("input.") for key in changed), changed)

    def tolerated(self, key: str, faults: list[str]) -> list[str]:
        """A setting's file that goes missing must not stop the judging, but a wrong setting is refused."""
        if faults and key in self.changed:
            raise InputError(faults[0])
        return faults

    def warnings_of(self, lists: ListFiles) -> list[str]:
        """It reads them first."""
        lists.refresh()
        return self.tolerated("indicators.files", lists.faults) + lists.warnings

    def database_faults(self) -> list[str]:
        return self.tolerated("peers.databases", PeerDatabases(self.settings.peers.databases).faults)

    @property
    def keep_us(self) -> int:
        return int(duration_s(self.settings.site.keep) * SECOND_US)


@dataclass
class Memory:
    engine: Engine
    chosen: SiteSettings
    changes: list[str] = field(default_factory=list)  # what changed settings meant for it, in sentences
    relearnt: list[Document] = field(default_factory=list)  # the rows of `relearning` that it has followed

    @classmethod
    def load(cls, path: Path | None, chosen: SiteSettings) -> "Memory":
        memory = cls(Engine(chosen.settings, keeps_rows=True), chosen)
        if path:
            memory._fill(path)
        return memory

    @classmethod
    def of_site(cls, database: SiteDatabase, chosen: SiteSettings) -> "Memory":
        stored = database.fact("state")
        return cls.load(stored and database.site.state_folder / stored["file"], chosen)

    def save(self, site: Site) -> Document:
        """To a new file, which counts only once the fact `state` is set to the result."""
        site.state_folder.mkdir(exist_ok=True)
        path = site.state_folder / f"{secrets.token_hex(8)}.state"
        state.save(path, self.engine, values_of(self.chosen.settings))
        return {"file": path.name, "sha256": hash_file(path)}

    @property
    def closed_us(self) -> int:
        """The time before this is judged for good."""
        closed_us = self.engine.intake.closed_window * WINDOW_US - self.engine.clock.offset_us
        return max(closed_us, self.engine.log_intake.settled_us)

    def follow(self, corrections: Document) -> Decisions:
        """The owner's `mutes` and `profiles`, the rows of `relearning`, and the ids of the `lifted` alerts.

        Giving them again does no harm.
        """
        engine = self.engine
        new = [request for request in corrections["relearning"] if request not in self.relearnt]
        if devices := {request["device"] for request in new}:
            known = engine.roster.known
            engine.driver.relearn(known[[engine.tracker.device_name(each) in devices for each in known]])
        self.relearnt += new
        engine.give_profiles(corrections.get("profiles", {}))  # an older import's trail has none
        engine.book.lift(corrections["lifted"])
        return engine.mute([Mute(*each) for each in corrections["mutes"]])

    def _fill(self, path: Path) -> None:
        advice = f"Restore the folder {path.parents[1]} from a backup, or move it away to begin the site afresh."
        if not path.is_file():
            raise InputError(f"{path} is gone, and it held what the site had learnt. {advice}")
        saved, settings = state.load(path, advice), self.chosen.settings
        afresh = {name: cause for name in settings.detectors if (cause := _why_afresh(name, settings, saved.settings))}
        judges = self.engine.driver.judges
        set_aside = {name: judges.pop(name) for name in afresh}  # so that nothing is restored into them
        state.fill(self.engine, saved)
        self.engine.driver.judges |= set_aside
        self._follow_settings(saved.settings, afresh)

    def _follow_settings(self, before: Document, afresh: dict[str, str]) -> None:
        settings, driver = self.chosen.settings, self.engine.driver
        changed = {key: value for key, value in values_of(settings).items() if before.get(key, value) != value}
        if not changed or not driver.has_started:
            return
        self.changes = [
            f"{key} is now {setting_text(value) or 'empty'}, and was {setting_text(before[key]) or 'empty'}."
            for key, value in changed.items()
        ]
        windows = burn_in_windows(settings.calibration.burn_in, 0)
        if "calibration.burn_in" in changed and driver.window < driver.burn_in_end:
            driver.resize_burn_in(windows)
        elif "calibration.burn_in" in changed:
            self.changes.append("The burn-in is over, so its new length holds for what is learnt from now on.")
        if "network.local" in changed:
            self.changes.append("A device that counts as local only now must learn first.")
        for name, cause in afresh.items():
            driver.start_afresh(name, windows)
            self.changes.append(f"The detector {name} must learn for {settings.calibration.burn_in}, since {cause}.")
        self.changes.append(f"All {'else ' if afresh else ''}that was learnt is kept.")


def require_same_kind(database: SiteDatabase, is_log: bool) -> None:
    """Packets and flow records count the same traffic differently, so what was learnt from one misjudges the other."""
    if database.fact("is_log", is_log) != is_log:
        had, given = ("packets", "flow records") if is_log else ("flow records", "packets")
        raise InputError(
            f"The site {database.site.name!r} has learnt from {had}, and these are {given}. Name another site."
        )


def _why_afresh(name: str, settings: Settings, before: Document) -> str | None:
    """A judge of devices learns counts, which mean the same under any setting."""
    if name not in before["detectors"]:
        return "it is new"
    shaping = {} if judges_devices(name) else selected(settings, (*state.FLOWS_LEARNT_UNDER, name))
    changed = [
        key for key, value in shaping.items() if before.get(key, value) != value and key != "calibration.burn_in"
    ]
    return f"what it had learnt depends on {', '.join(changed)}" if changed else None
