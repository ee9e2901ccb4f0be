"""A user's program, written against release 0.1.0. Never change it: every later release must run it as it is.

It works in the current folder, and prints the names of all the JSON fields that it was given.
"""

import json
import shutil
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
        self.settings = {"rows": sum(len(batch) for batch in burn_in)}

    def score(self, batch: nosgate.Batch):
        assert len(batch.window_id) == len(batch.flow_id) == len(batch.z)
        return np.abs(batch.z).sum(axis=1) + 1000


def command(*words, code=0):
    done = subprocess.run([sys.executable, "-m", "nosgate", *words, "--data", "own", "--json"], capture_output=True)
    assert done.returncode == code, done.stderr
    return json.loads(done.stdout or "null")


def fields(value, path):
    if isinstance(value, dict):
        return {name for key, each in value.items() for name in fields(each, f"{path}/{key}")}
    if isinstance(value, list):
        return {path} | {name for each in value for name in fields(each, path)}
    return {path}


# Both names were free in this release.
nosgate.register_detector("ewma", Largest)
shutil.copy(HERE / "small.toml", "paper-7.toml")
Path("own.pcap").write_bytes(CAPTURE)
Path("labels.csv").write_text("address,start,end\n192.168.1.10,1700000150,1700000151\n")
Path("settings.toml").write_text("[gate]\nk = 2\n")

given = {}
[given["run()"]] = nosgate.run("paper-7.toml", [1], settings={"detectors": "nos,ewma"}, data="own", workers=1)
assert given["run()"]["flows"] == 5
assert nosgate.query("SELECT min(score) FROM worlds.scores WHERE detector = 'ewma'", data="own")[0][0].as_py() >= 1000
given["analyze()"] = nosgate.analyze(["own.pcap"], name="own", labels="labels.csv", replace=True, data="own")
assert [(alert["device_ip"], alert["kind"]) for alert in given["analyze()"]["alerts"]] == [("192.168.1.10", "flood")]
try:
    nosgate.run("tiny", settings={"gate.k": 0}, data="own")
except nosgate.InputError as error:
    assert isinstance(error, nosgate.NosgateError) and issubclass(nosgate.CheckError, nosgate.NosgateError)
else:
    raise AssertionError("a bad setting was taken")

given["run"] = command("run", "--world", "paper-7", "--seed", "1", "--config", "settings.toml", "--set", "gate.m=6")
assert given["run"]["runs"][0]["flows"] == 5
given["audit"] = command("audit", "paper-7", "--seed", "1")
given["audit --against"] = dict.fromkeys(command("audit", "paper-7", "--against", "previous"))
given["ingest"] = command("ingest", "own.pcap", "-o", "own.parquet")
given["overlay"] = command("overlay", "own.pcap", "--attack", "flood", "--duration", "2s", "-o", "laid.parquet")
given["watch"] = command("watch", "own.pcap")
given["sql"] = command("sql", "FROM corpus.alerts")
given["list"] = command("list")
given["prune"] = command("prune", "own")
command("run", "--world", "absent", code=2)
print(json.dumps(sorted(name for source, value in given.items() for name in fields(value, source))))
