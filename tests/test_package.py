"""The built package, the public surface and the manual."""

import ast
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from crafted import T0_US, chatter, flood, pcap

import nosgate
from nosgate.cli.main import main
from nosgate.stages import plan
from nosgate.tables import TABLES

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.slow
def test_a_built_wheel_runs_from_another_folder(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(
        ROOT, source, symlinks=True, ignore=shutil.ignore_patterns(".*", "data", "build", "*.egg-info", "__pycache__")
    )
    uv = Path(sys.executable).with_name("uv")
    subprocess.run(
        [uv, "pip", "install", "-q", "--python", sys.executable, "--no-deps", "--target", tmp_path / "site", source],
        check=True,
    )
    shipped = {path.relative_to(tmp_path / "site") for path in (tmp_path / "site/nosgate").rglob("*.*")}
    own = {
        Path(folder, name).relative_to(source)
        for folder, _, names in os.walk(source / "nosgate", followlinks=True)
        for name in names
    }
    assert own == shipped
    code = "import nosgate, nosgate.udfs; print(nosgate.udfs.__file__, nosgate.run('tiny')[0]['flows'])"
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True, check=True
    )
    assert done.stdout.split() == [str(tmp_path / "site/nosgate/udfs/__init__.py"), "16"]


@pytest.mark.parametrize(
    ("file", "can_change_a_table"),
    [
        ("read/layouts/zeek.py", True),
        ("udfs/replay.py", True),
        ("sql/select_detections.sql", True),
        ("present/eve.py", False),
    ],
)
def test_the_code_version_follows_every_file_that_can_change_a_table(tmp_path, monkeypatch, file, can_change_a_table):
    shutil.copytree(ROOT / "nosgate", tmp_path / "nosgate", ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.setattr(plan, "files", lambda package: tmp_path.joinpath(*package.split(".")))
    before, edited = plan.code_version.__wrapped__(), tmp_path / "nosgate" / file
    edited.write_bytes(edited.read_bytes() + b"\n")
    assert (plan.code_version.__wrapped__() != before) == can_change_a_table


def test_the_lock_file_pins_every_dependency():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    pinned = {line.partition("==")[0] for line in (ROOT / "requirements.lock").read_text().splitlines()}
    wanted = project["project"]["dependencies"] + project["dependency-groups"]["dev"]
    assert {re.match(r"[\w.-]+", name)[0] for name in wanted} <= pinned


def test_no_query_with_parameters_holds_its_whole_result_in_memory():
    """DuckDB 1.5's `sql(..., params=...)` does, past any memory limit and at four times the cost. `execute` streams."""
    sources = [path for folder in ("nosgate", "assets", "pipelines") for path in (ROOT / folder).rglob("*.py")]
    calls = [
        (path, node)
        for path in sources
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.Call)
    ]
    queries = [(path, call) for path, call in calls if getattr(call.func, "attr", None) == "sql"]
    assert [f"{path}:{call.lineno}" for path, call in queries if "params" in (each.arg for each in call.keywords)] == []


def test_the_public_names_are_deliberate():
    assert sorted(nosgate.__all__) == [
        "Batch",
        "Calls",
        "CheckError",
        "Detector",
        "InputError",
        "Limit",
        "NosgateError",
        "Rule",
        "analyze",
        "check_detector",
        "check_rule",
        "query",
        "register_detector",
        "run",
    ]
    assert all(getattr(nosgate, name).__doc__ for name in nosgate.__all__)


def test_every_view_has_its_declared_columns(tiny_data):
    for table in (table for table in TABLES.values() if "worlds" in table.shown_in):
        described = nosgate.query(f"DESCRIBE worlds.{table.name}", data=tiny_data).to_pylist()
        declared = [(column.name, column.sql_type) for column in table.shown_columns("worlds")]
        assert [(row["column_name"], row["column_type"]) for row in described[2:]] == declared


def test_the_reference_pages_are_current():
    for name, page in runpy.run_path(ROOT / "docs/reference.py")["PAGES"].items():
        assert (ROOT / "docs" / name).read_text(encoding="utf-8") == page(), "run ./dev docs"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_and_path_in_the_manual_exists(page):
    text = page.read_text(encoding="utf-8")
    for target, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE) if anchor else []
        assert not anchor or anchor in [
            re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
        ]
    for path in re.findall(r"`((?:nosgate|udfs|sql|tests|benchmarks)/[\w./*-]*)`", text):
        assert list(ROOT.glob(path)), path


@pytest.mark.parametrize(
    "page", [page for page in PAGES[1:] if re.search("```(sh|python)\n", page.read_text())], ids=lambda page: page.name
)
@pytest.mark.slow
def test_the_manuals_commands_run(page, tmp_path, monkeypatch, capsys):
    """Blocks marked `sh` or `python`. Those marked `console` need a network, a server or an hour.

    A block marked `text` has lines that the block before it prints, in which … stands for anything.
    """
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("NOSGATE_DATA", raising=False)
    Path("home.pcap").write_bytes(pcap(sorted(chatter(400) + flood(T0_US + 100 * 10**6, 2))))
    namespace = {}
    for language, block in re.findall(r"```(sh|python|text)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
        printed = " ".join(capsys.readouterr().out.split())
        for line in block.splitlines() if language == "text" else ():
            assert re.search(".*".join(re.escape(" ".join(part.split())) for part in line.split("…")), printed), line
        if language == "python":
            exec(block, namespace)
        for line in block.splitlines() if language == "sh" else ():
            if "<" in line:
                subprocess.run(f"{sys.executable} -m {line}", shell=True, check=True)
            else:
                assert main(shlex.split(line, comments=True)[1:]) == 0, capsys.readouterr().err
