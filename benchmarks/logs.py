"""Whole analyses of Zeek logs, each beside the least that the same files can cost. All times are CPU times."""

import gzip
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from benchmarks import synthetic
from benchmarks.commands import fresh
from benchmarks.measure import Row, Timing, command

_LONG_ROWS, _MOST_TIMES_DUCKDB, _MOST_MB = 2_000_000, 12, 1000
_SMALL_FILES, _ROWS_AN_HOUR, _MOST_MS_A_FILE = 3000, 40, 3
_SORT_WITH_DUCKDB = """
import duckdb, sys
rows = duckdb.sql("FROM read_csv($log, delim = '\t', skip = 2, header = false) ORDER BY 1", params={"log": sys.argv[1]})
rows.write_parquet(sys.argv[2])
"""


def long_log(folder: Path) -> Iterator[Row]:
    path = synthetic.zeek_log(folder, _LONG_ROWS)
    floor = command(lambda _: [sys.executable, "-c", _SORT_WITH_DUCKDB, str(path), str(folder / "sorted.parquet")], 3)
    ours = fresh(folder, "analyze", path)
    ratio = _cpu_s(ours) / _cpu_s(floor)
    yield Row(
        "analyze, a Zeek log of 2M rows",
        f"{_cpu_s(ours):.1f} s of CPU, {ours.peak_mb:,.0f} MB",
        f"DuckDB sorts it into Parquet: {_cpu_s(floor):.1f} s",
        f"{ratio:.1f}× the CPU",
        f"≤ {_MOST_TIMES_DUCKDB}×, ≤ {_MOST_MB:,} MB",
        ratio <= _MOST_TIMES_DUCKDB and (ours.peak_mb or 0) <= _MOST_MB,
    )


def small_logs(folder: Path) -> Iterator[Row]:
    """The same rows in four files are the floor, so what is left is the cost of having many."""
    rotated = rotated_logs(folder, _SMALL_FILES // 4)
    floor = fresh(folder, "analyze", rotated_logs(folder, 1), repeats=3)
    for kind, path in (("folder", rotated), ("zip", shutil.make_archive(str(rotated), "zip", rotated))):
        ours = fresh(folder, "analyze", path, repeats=3)
        each_ms = (_cpu_s(ours) - _cpu_s(floor)) / _SMALL_FILES * 1000
        all_ms = _cpu_s(ours) / _SMALL_FILES * 1000
        yield Row(
            f"analyze, {_SMALL_FILES:,} small logs in a {kind}",
            f"{_cpu_s(ours):.1f} s of CPU",
            f"the same rows in four files: {_cpu_s(floor):.1f} s",
            f"{_cpu_s(ours) / _cpu_s(floor):.2f}× the CPU, {each_ms:.1f} ms more for each file, {all_ms:.1f} ms in all",
            f"≤ {_MOST_MS_A_FILE} ms more",
            each_ms <= _MOST_MS_A_FILE,
        )


def rotated_logs(folder: Path, rotations: int) -> Path:
    """A month of conn, dns, ssl and dhcp logs, packed and in a folder for each day, as Zeek keeps them."""
    rows = _SMALL_FILES // 4 * _ROWS_AN_HOUR
    log = synthetic.zeek_log(folder, rows, _ROWS_AN_HOUR / 3600)
    conn = pl.read_csv(log, separator="\t", skip_lines=1, infer_schema=False)
    conn.columns = [*conn.columns[1:], "#fields"]  # the header has one cell more than the rows
    root = folder / f"rotated-{rotations}"
    for hour, own in enumerate(conn.drop("#fields").iter_slices(rows // rotations)):
        day = root / f"day-{hour // 24}"
        day.mkdir(parents=True, exist_ok=True)
        for name, frame in _logs_beside(own).items():
            header = "\t".join([f"#separator \\x09\n#path\t{name}\n#open\t{hour}\n#fields", *frame.columns])
            text = f"{header}\n{frame.write_csv(include_header=False, separator=chr(9))}#close\t{hour + 1}\n"
            (day / f"{name}.{hour % 24:02}:00:00.log.gz").write_bytes(gzip.compress(text.encode()))
    return root


def _logs_beside(conn: pl.DataFrame) -> dict[str, pl.DataFrame]:
    ends, device = ["ts", "uid", "^id.*$"], pl.col("id.orig_h").str.extract(r"(\d+)$").str.zfill(2)
    return {
        "conn": conn,
        "dns": conn.filter(service="dns").select(
            *ends, "proto", query=device + ".example", answers="198.18.0." + device
        ),
        "ssl": conn.filter(service="ssl").select(*ends, server_name=device + ".example"),
        "dhcp": conn.gather_every(_ROWS_AN_HOUR).select(
            "ts", mac="02:00:00:00:00:" + device, host_name="lamp-" + device, assigned_addr="id.orig_h"
        ),
    }


def _cpu_s(timing: Timing) -> float:
    return timing.cpu_s or 0
