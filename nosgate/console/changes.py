"""The changes that the console can make. Each is a request's fields, and `make` says what was done."""

from pydantic import BaseModel, ConfigDict

from nosgate.sites import corrections, records
from nosgate.store.site_database import SiteDatabase


class Change(BaseModel):
    model_config = ConfigDict(extra="forbid")

    def make(self, database: SiteDatabase) -> str:
        raise NotImplementedError


class _Mute(Change):
    device: str
    kind: str | None = None
    peer: str | None = None
    duration: str | None = None

    def make(self, database: SiteDatabase) -> str:
        mute = corrections.add_mute(database, self.device, self.kind, self.peer, self.duration or None)
        return f"Muted {records.mute_text(mute)}."


class _Unmute(Change):
    mute_id: int

    def make(self, database: SiteDatabase) -> str:
        return f"No longer muted: {records.mute_text(corrections.remove_mute(database, self.mute_id))}."


class _Name(Change):
    device: str
    name: str

    def make(self, database: SiteDatabase) -> str:
        return f"The device is now shown as {records.who(corrections.name_device(database, self.device, self.name))}."


class _Relearn(Change):
    device: str

    def make(self, database: SiteDatabase) -> str:
        return corrections.relearning_text(database.site, corrections.ask_to_relearn(database, self.device))


class _Lift(Change):
    alert_id: int

    def make(self, database: SiteDatabase) -> str:
        corrections.lift_gate(database, self.alert_id)
        return "This alert stops slowing the device down within a few seconds. A new alert would slow it again."


CHANGES: dict[str, type[Change]] = {"mute": _Mute, "unmute": _Unmute, "name": _Name, "relearn": _Relearn, "lift": _Lift}
