"""How the files beside this one were written. It must run on commit d1807a0, in an empty folder: `python make.py`."""

import json
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parents[1]))

from released.traffic import AFTER_RESTART, BEFORE_RESTART, CAPTURE, WATCH_FLAGS  # noqa: E402

import nosgate  # noqa: E402
from nosgate.tables import TABLES  # noqa: E402


def command(*words):
    return subprocess.run([sys.executable, "-m", "nosgate", *words], check=True, stdout=subprocess.PIPE).stdout


Path("home.pcap").write_bytes(CAPTURE)
nosgate.run(HERE / "small.toml", data="data")
nosgate.analyze("home.pcap", data="data")
command("ingest", "home.pcap", "-o", "data/ingested.parquet")
tables = {}
for name in (f"{kind}.{table.name}" for table in TABLES.values() for kind in table.shown_in):
    columns = [row["column_name"] for row in nosgate.query(f"DESCRIBE {name}", data="data").to_pylist()]
    rows = ", ".join(f'"{column}"' for column in columns)
    digest = f"SELECT md5(coalesce(string_agg(r, ',' ORDER BY r), '')) FROM (SELECT ({rows})::VARCHAR r FROM {name})"
    tables[name] = {"columns": columns, "md5": nosgate.query(digest, data="data")[0][0].as_py()}

Path("before.pcap").write_bytes(BEFORE_RESTART)
Path("after.pcap").write_bytes(AFTER_RESTART)
command("watch", "before.pcap", "--state", "state", *WATCH_FLAGS)
shutil.copy("state", HERE / "watch.state")
alerts = [json.loads(line) for line in command("watch", "after.pcap", "--state", "state", *WATCH_FLAGS).splitlines()]

expected = {"tables": tables, "alerts_after_restart": alerts}
(HERE / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
for history in ("dagster", "locks", "reports"):
    shutil.rmtree(Path("data", history))
with tarfile.open(HERE / "data.tar.xz", "w:xz") as archive:
    archive.add("data")
