"""How the files beside this one were written. It must run on commit 449cd13: `python make.py`.

Run it in the empty folder /tmp/release, since a data folder records the paths of its inputs.
"""

import json
import re
import shutil
import socket
import subprocess
import sys
import tarfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parents[1]))

from released.commands import MANUAL, digest, names_in_the_manual, watched  # noqa: E402
from released.site_traffic import BURN_IN, CAMERA, PLUG, PRINTER, TV, write  # noqa: E402
from released.traffic import CAPTURE  # noqa: E402

import nosgate  # noqa: E402

SMALL = HERE.parent / "0.1.0/small.toml"
# Unsent messages expire by the machine's clock, and these must last as long as the tests do.
KEEP = "--set=site.keep=36500d"


class Largest(nosgate.Detector):
    def __init__(self, seed, offset: float = 1000):
        super().__init__(seed)
        self.offset = offset

    def score(self, batch):
        return abs(batch.z).max(axis=1).round() + self.offset


def command(*words):
    line = [sys.executable, "-m", "nosgate", *words, "--data", "data"]
    return subprocess.run(line, check=True, stdout=subprocess.PIPE).stdout


def make_runs():
    Path("home.pcap").write_bytes(CAPTURE)
    nosgate.run(SMALL, data="data")
    nosgate.analyze("home.pcap", data="data")
    command("ingest", "home.pcap", "-o", "data/ingested.parquet")
    # This release still let a user's world and detector have the names of its own.
    nosgate.register_detector("ewma", Largest)
    nosgate.run(shutil.copy(SMALL, "paper-1.toml"), settings={"detectors": "ewma"}, data="data")
    command("prune", "paper-1")


def make_site(source, dead_url):
    """It is named after its source."""
    site, folder = f"--site={source}", Path("input", source)
    command("analyze", write(source, folder, "first"), site, BURN_IN, KEEP)
    command("mute", site, "--device", PRINTER, "--kind", "scan")
    command("mute", site, "--device", CAMERA, "--kind", "upload", "--peer", "backup.example", "--for", "48h")
    command("mute", site, "--device", PLUG)
    command("mute", site, "--remove", "3")
    command("name", site, "--device", PLUG, "Kettle")
    command("analyze", write(source, folder, "second"), site)
    feed = "watch" if source == "packets" else "analyze"
    command(feed, write(source, folder, "third"), site, f"--set=notify.urls={dead_url}")


def make_state(source):
    folder, state = Path("watched", source), Path(f"{source}.state")
    if source == "packets":
        for piece in ("first", "second", "third"):
            watched(write(source, folder, piece), "--state", state, BURN_IN, until_alert_on=TV)
    else:
        watched(write(source, folder, "first", "second", "third"), "--state", state, BURN_IN, until_alert_on=TV)
    # The slow scan proves that limits were kept only if it is not found without them.
    afresh = watched(write(source, Path("afresh", source), "later"), BURN_IN, until_alert_on=PRINTER)
    assert [alert["src_ip"] for alert in afresh] == [TV, PRINTER]


def shown_tables():
    """Those that the manual lists."""
    manual = (MANUAL / "tables.md").read_text()
    headings = "".join(line for line in manual.splitlines() if line.startswith("## "))
    for name in re.findall(r"`(\w+\.\w+)`", headings):
        columns = [row["column_name"] for row in nosgate.query(f"DESCRIBE {name}", data="data").to_pylist()]
        columns = [column for column in columns if column != "mute_command"]  # it names the folder's present place
        yield name, {"columns": columns, "md5": digest("data", name, columns)}


make_runs()
with socket.socket() as deaf:  # it holds a port, and never listens
    deaf.bind(("127.0.0.1", 0))
    for each in ("packets", "logs"):
        make_site(each, f"json://127.0.0.1:{deaf.getsockname()[1]}")
        make_state(each)
expected = {"tables": dict(shown_tables()), "names_in_the_manual": names_in_the_manual()}
(HERE / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
for history in ("dagster", "locks", "reports"):
    shutil.rmtree(Path("data", history))
with tarfile.open(HERE / "data.tar.xz", "w:xz", preset=9) as archive:
    for kept in ("data", "input", "packets.state", "logs.state"):
        archive.add(kept)
