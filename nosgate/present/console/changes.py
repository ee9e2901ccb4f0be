"""The changes that the console can make. Each is a request's fields, and `make` says what was done."""

from typing import NamedTuple

from pydantic import BaseModel, ConfigDict

from nosgate.sites import corrections, records
from nosgate.store.site_database import SiteDatabase


class Outcome(NamedTuple):
    text: str
    mute_id: int | None = None  # of a new mute, so that the page can offer to take it back


class Change(BaseModel):
    model_config = ConfigDict(extra="forbid")

    def make(self, database: SiteDatabase) -> Outcome:
        raise NotImplementedError


class _Mute(Change):
    device: str
    kind: str | None = None
    peer: str | None = None
    duration: str | None = None

    def make(self, database: SiteDatabase) -> Outcome:
        mute = corrections.add_mute(database, self.device, self.kind, self.peer, self.duration or None).mute
        return Outcome(f"Muted {mute.text}.", mute.mute_id)


class _Unmute(Change):
    mute_id: int

    def make(self, database: SiteDatabase) -> Outcome:
        return Outcome(f"No longer muted: {corrections.remove_mute(database, self.mute_id).text}.")


class _Name(Change):
    device: str
    name: str

    def make(self, database: SiteDatabase) -> Outcome:
        device = corrections.name_device(database, self.device, self.name)
        return Outcome(f"The device is now shown as {records.who(device)}.")


class _Relearn(Change):
    device: str

    def make(self, database: SiteDatabase) -> Outcome:
        return Outcome(corrections.relearning_text(database.site, corrections.ask_to_relearn(database, self.device)))


class _Profile(Change):
    device: str
    profile: str

    def make(self, database: SiteDatabase) -> Outcome:
        device = corrections.give_profile(database, self.device, self.profile)
        return Outcome(corrections.profile_text(database.site, device, self.profile))


class _Lift(Change):
    alert_id: int

    def make(self, database: SiteDatabase) -> Outcome:
        corrections.lift_gate(database, self.alert_id)
        return Outcome(
            "This alert stops slowing the device down within a few seconds. A new alert would slow it again."
        )


CHANGES: dict[str, type[Change]] = {
    "mute": _Mute,
    "unmute": _Unmute,
    "name": _Name,
    "profile": _Profile,
    "relearn": _Relearn,
    "lift": _Lift,
}
