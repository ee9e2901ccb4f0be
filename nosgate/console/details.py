"""What an alert, a lead or a device of a site opens onto."""

import contextlib
from collections.abc import Iterator

import duckdb
import pyarrow as pa

from nosgate.basics.errors import InputError
from nosgate.pages.details import Behaviour, DeviceTime, behaviour_details, device_details, shown_span_us
from nosgate.pages.story import lead_key
from nosgate.sites import records
from nosgate.sites.views import detail_query
from nosgate.store import database as sql
from nosgate.store.files import Document
from nosgate.store.site import Site
from nosgate.store.site_database import SiteDatabase

_DEVICES = pa.schema({"device": pa.string(), "device_ip": pa.string(), "first_us": pa.int64()})


def detail_of(site: Site, key: str) -> Document | None:
    """`key` is `alert/ID`, `lead/KEY` or `device/DEVICE`. None if there is no such thing."""
    for _ in range(2):
        with contextlib.suppress(duckdb.IOException):  # an import has just replaced one of the files
            return _detail_of(site, key)
    raise InputError(f"Some of the site's connections cannot be read. `{site.command('audit')}` says which.")


def _detail_of(site: Site, key: str) -> Document | None:
    view, _, name = key.partition("/")
    with SiteDatabase(site, survives_full_disk=True) as database, database.snapshot():
        newest_us = records.newest_us(database) or 0
        [kept_from_us] = database.values("SELECT min(first_us) FROM parts WHERE of_table = 'progress'")
        period_us = kept_from_us or newest_us, newest_us
        if view == "device":
            return _device(database, name, period_us)
        behaviour, curve = _behaviour(database, view, name)
        if behaviour is None:
            return None
        with _traffic(database, shown_span_us(behaviour, period_us)) as connection:
            return behaviour_details(connection, [behaviour], period_us)[behaviour.key] | {"curve": curve}


def _behaviour(database: SiteDatabase, view: str, name: str) -> tuple[Behaviour | None, Document | None]:
    for alert in records.read_alerts(database, "alert_id = ?", name) if view == "alert" else ():
        evidence = next(iter(database.values("SELECT evidence FROM evidence WHERE alert_id = ?", name)), None)
        return Behaviour.of_alert(alert, evidence), evidence
    leads = (lead for lead in records.read_leads(database) if view == "lead" and lead_key(lead) == name)
    return next(map(Behaviour.of_lead, leads), None), None


def _device(database: SiteDatabase, name: str, period_us: tuple[int, int]) -> Document | None:
    for device in (each for each in records.read_devices(database) if each["device"] == name):
        alerts = database.rows("SELECT began_us, last_us FROM alerts WHERE device = ?", name)
        time = DeviceTime(name, device["judged_from_us"], [(each["began_us"], each["last_us"]) for each in alerts])
        with _traffic(database, period_us) as connection:
            return device_details(connection, [time], period_us)[f"device/{name}"]
    return None


@contextlib.contextmanager
def _traffic(database: SiteDatabase, span_us: tuple[int, int]) -> Iterator[duckdb.DuckDBPyConnection]:
    names = database.values(
        "SELECT name FROM parts WHERE of_table = 'progress' AND last_us >= ? AND first_us <= ?", *span_us
    )
    with sql.connect(database.site.folder) as connection:
        parts = [database.site.detail_folder / name for name in names]
        connection.execute(f"CREATE VIEW traffic AS {detail_query('progress', parts)}")
        connection.register("devices", pa.Table.from_pylist(database.rows("SELECT * FROM devices"), _DEVICES))
        yield connection
