"""The migration of a state of release 0.1.0, seen from the inside. tests/test_released.py goes on from that state."""

import io
from pathlib import Path

import numpy as np
import polars as pl
from released.traffic import WATCH_FLAGS

from nosgate.basics.addresses import halves
from nosgate.engine import state
from nosgate.engine.engine import Engine
from nosgate.engine.judging.recollection import Keys
from nosgate.engine.migrations.version_1 import from_version_1
from nosgate.rules.language.peers import TARGET
from nosgate.settings.load import settings_from

STATE = Path(__file__).parent / "released/0.1.0/watch.state"


def test_it_keeps_the_devices_their_limits_and_their_peers():
    engine = Engine(settings_from(dict(flag.split("=")[1:] for flag in WATCH_FLAGS)))
    state.restore(STATE, engine, {})
    assert (len(engine.roster.known), engine.learning.devices) == (3, 0)
    assert [lease.address for lease in engine.tracker.leases.take()] == [f"192.168.1.{last}" for last in (10, 11, 12)]
    arrays = from_version_1(dict(np.load(io.BytesIO(STATE.read_bytes().split(b"\n", 2)[2]))))
    saved = engine.driver.judges["nos-plus"].by_name
    assert (saved["history of upload, lowest of 720 s"]["record"][1:4] > 1000).all()
    # If a name in the migration did not match, that limit or memory would be learning again.
    migrated = [name for name in arrays if ".by_name.learning of" in name]
    assert len(migrated) > 30 and all(
        np.ravel(saved[name.partition(".by_name.")[2]])[-2:].min() < 0 for name in migrated
    )
    calls = pl.DataFrame(
        {
            "device_id": [engine.roster.owners_of(f"192.168.1.{last}")[0] for last in (10, 11, 12)],
            "peer_hi": 0,
            "peer_lo": [halves(f"198.51.100.{last}")[1] for last in (10, 11, 12)],
            "proto": 17,
            "port": 443,
        }
    )
    assert set(saved["memory of known targets"]["key"]) == set(Keys(calls, np.zeros(3, int)).of(TARGET))
