"""A user's program that follows what the manual of release 0.2.0 added. It works in the current folder.

Change it only together with an upgrade step in CHANGELOG.md.
"""

import json
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl

import nosgate
from nosgate import Calls, Limit, Rule

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parents[1]))

from released.site_traffic import CAMERA, PRINTER, write  # noqa: E402

SPAM = Rule(
    name="spam",
    kind="other",
    counts=pl.col("is_opening") & (pl.col("proto") == 6) & pl.col("port").is_in([25, 465, 587]),
    limits=(
        Limit(
            span_s=600,
            any_device=100,
            least=10,
            why="A camera mails a few snapshots in ten minutes, and a spam bot hundreds of letters.",
            example=Calls(every_s=30, for_s=600, port=25, hosts=20),
        ),
    ),
    sentence="opened {count} mail connections to {whom} in {span}",
    advice="Unless it is meant to send mail, unplug it and reset it.",
    must_not_fire={"a few snapshots": Calls(every_s=120, for_s=600, port=587)},
)


class Rise(nosgate.Detector):
    def __init__(self, seed, gain: float = 1):
        super().__init__(seed)
        self.gain, self.sizes = gain, {}

    def score(self, batch):
        sizes, scores = np.abs(batch.z).sum(axis=1), []
        for rows in np.split(np.arange(len(batch)), np.flatnonzero(np.diff(batch.window_id)) + 1):
            before, self.sizes = self.sizes, dict(zip(batch.flow_id[rows], sizes[rows], strict=True))
            scores += [size - before.get(flow, size) for flow, size in self.sizes.items()]
        return self.gain * np.array(scores)

    def save_state(self):
        return {"flows": np.array(list(self.sizes)), "sizes": np.array(list(self.sizes.values()))}

    def load_state(self, state):
        self.sizes = dict(zip(state["flows"], state["sizes"], strict=True))


def command(*words, code=0):
    done = subprocess.run([sys.executable, "-m", "nosgate", *words], capture_output=True)
    assert done.returncode == code, done.stderr
    return done.stdout


[sentence] = nosgate.check_rule(SPAM)
assert "mail connections" in sentence
nosgate.check_detector(Rise, {"gain": 2})

site = ("--site", "home", "--data", "own")
nosgate.analyze(write("packets", Path(), "first"), site="home", settings={"calibration.burn_in": "65m"}, data="own")
printed = command("watch", write("packets", Path(), "second"), *site, "--fail-on-alert", code=3)
events = [json.loads(line) for line in printed.splitlines()]
alerts = {event["src_ip"]: event for event in events if event["event_type"] == "alert"}
ends = {event["nosgate"]["alert_id"]: event["nosgate"] for event in events if event["event_type"] == "alert_end"}
assert list(alerts) == [PRINTER, CAMERA]
for alert in alerts.values():
    assert alert["timestamp"] and alert["alert"]["signature_id"] == 1900003
    own = alert["nosgate"]
    assert (own["site"], own["is_muted"], [own["reason"]]) == ("home", False, alert["alert"]["metadata"]["reason"])
    assert ends[own["alert_id"]]["end_us"] and ends[own["alert_id"]]["reason"]

command(*shlex.split(alerts[PRINTER]["nosgate"]["mute_command"])[1:])
assert nosgate.query("SELECT mute_id, kind FROM site.mutes", data="own").to_pylist() == [{"mute_id": 1, "kind": "scan"}]
command("mute", *site, "--remove", "1")
command("name", *site, "--device", CAMERA, "Front door")
command("relearn", *site, "--device", "Front door")
status = command("status", *site, "--all", "--json", "--fail-on-alert")
assert json.loads(status)["is_healthy"] is False  # `watch` fed it last, and is not running
assert b"65m" in status
command("audit", *site, "--alert", "0", "--recompute")
