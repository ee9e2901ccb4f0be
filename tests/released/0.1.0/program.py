"""A user's program that follows the manual of release 0.1.0. It works in the current folder.

Change it only together with an upgrade step in CHANGELOG.md.
"""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

import nosgate

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parents[1]))

from released.traffic import CAPTURE  # noqa: E402


class Largest(nosgate.Detector):
    def fit(self, burn_in):
        self.settings = {"rows": sum(len(batch.z) for batch in burn_in)}

    def score(self, batch: nosgate.Batch):
        assert len(batch.window_id) == len(batch.flow_id) == len(batch.z)
        return np.abs(batch.z).sum(axis=1) + 1000


def command(*words, code=0):
    done = subprocess.run([sys.executable, "-m", "nosgate", *words, "--data", "own"], capture_output=True)
    assert done.returncode == code, done.stderr
    return done.stdout


def column(sql):
    return nosgate.query(sql, data="own")[0].to_pylist()


nosgate.register_detector("largest", Largest)
Path("own.pcap").write_bytes(CAPTURE)
Path("labels.csv").write_text("address,start,end\n192.168.1.10,1700000150,1700000151\n")
Path("settings.toml").write_text("[gate]\nk = 2\n")

[summary] = nosgate.run(HERE / "small.toml", seeds=1, settings={"detectors": "nos,largest"}, data="own")
assert column("SELECT min(score) >= 1000 FROM worlds.scores WHERE detector = 'largest'") == [True]
result = nosgate.analyze(["own.pcap"], name="own", labels="labels.csv", replace=True, data="own")
assert [(alert["device_ip"], alert["kind"]) for alert in result["alerts"]] == [("192.168.1.10", "flood")]
try:
    nosgate.run("tiny", settings={"gate.k": 0}, data="own")
except nosgate.InputError as error:
    assert isinstance(error, nosgate.NosgateError) and issubclass(nosgate.CheckError, nosgate.NosgateError)
else:
    raise AssertionError("a bad setting was taken")

command("run", "--world", "small", "--seed", "1", "--config", "settings.toml", "--set", "gate.m=6")
command("audit", "small", "--seed", "1")
assert b"gate.m" in command("audit", "small", "--against", "previous")
ingested = json.loads(command("ingest", "own.pcap", "-o", "own.parquet", "--json"))
assert ingested["packets"] == ingested["records"] == column("SELECT count(*) FROM corpus.packets")[0]
command("overlay", "own.pcap", "--attack", "flood", "--duration", "2s", "-o", "laid.parquet")
alert = json.loads(command("watch", "own.pcap").splitlines()[0])
assert (alert["event_type"], alert["src_ip"]) == ("alert", "192.168.1.10") and alert["nosgate"]["reason"]
assert b"flood" in command("sql", "FROM corpus.alerts")
assert b"small" in command("list")
command("prune", "own")
command("run", "--world", "absent", code=2)
