"""The Dagster UI in a real browser, its backfills, and its inbox."""

import contextlib
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import urllib.error
import urllib.request
from pathlib import Path

import dagster as dg
import psutil
import pytest
from crafted import T0_US, chatter, flood, pcap
from playwright.sync_api import TimeoutError as BrowserTimeout
from playwright.sync_api import expect, sync_playwright
from processes import free_port, wait_for
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from nosgate.paper.worlds.catalogue import find_world
from nosgate.pipelines.definitions import defs
from nosgate.pipelines.inbox import inbox
from nosgate.pipelines.jobs import VERDICT_ASSETS
from nosgate.pipelines.storage import open_instance
from nosgate.stages.graph import STAGES
from nosgate.store.partition import Partition
from nosgate.store.reports import report_port

PATIENCE_MS = 240_000
PASSWORD = "of my own choice"
BEARER = {"Authorization": f"Bearer {PASSWORD}"}
FIRST_ASSETS = [dg.AssetKey(["corpus", table]) for table in STAGES["corpus"][0].makes]


def status_of(address, **headers):
    try:
        with urllib.request.urlopen(urllib.request.Request(address, headers=headers)) as response:
            return response.status
    except urllib.error.HTTPError as error:
        return error.code


@contextlib.contextmanager
def serving(data, log, password=PASSWORD):
    """Gives the address that it prints, and its process."""
    environment = os.environ | {"NOSGATE_CONSOLE_PASSWORD": password}
    port = free_port()
    command = [sys.executable, "-m", "nosgate", "ui", "--data", data, "--port", str(port)]
    with (
        log.open("wb") as output,
        subprocess.Popen(command, stdout=output, stderr=output, env=environment, start_new_session=True) as server,
    ):
        try:
            address = wait_for(lambda: re.search(r"http\S+", log.read_text()))[0]
            assert status_of(f"http://127.0.0.1:{port}/server_info") == 401  # it answers once it has started
            yield address, server
        finally:
            server.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                server.wait(30)
            with contextlib.suppress(ProcessLookupError):
                os.killpg(server.pid, signal.SIGKILL)


def is_tiny_chosen(page, address):
    page.goto(f"{address}/locations/nosgate.pipelines.definitions/jobs/run_world")
    page.get_by_role("button", name=re.compile("Materialize all")).click()
    dialog = page.get_by_role("dialog")
    dialog.get_by_text("Select a partition or create one").last.wait_for()
    try:
        dialog.get_by_role("button", name="All", exact=True).first.click(timeout=10_000)  # of the seeds: only 0
        dialog.get_by_text("Select a partition or create one").last.click(timeout=10_000)
        page.get_by_placeholder("Filter partitions").fill("tiny", timeout=10_000)
        page.get_by_role("menuitem", name="tiny tiny", exact=True).click(timeout=10_000)
        dialog.get_by_text("world", exact=True).click(timeout=10_000)
        dialog.get_by_role("button", name="Launch 1 run").click(trial=True, timeout=10_000)
    except BrowserTimeout:
        return False
    return True


def test_tiny_is_materialised_by_clicking_and_shows_its_checks_and_metrics(cli, tmp_path):
    if not (chromium := shutil.which("chromium")):
        pytest.skip("the browser test needs Debian's chromium")
    (tmp_path / "a flood.pcap").write_bytes(pcap(sorted(chatter(30) + flood(T0_US + 20 * 10**6, 2))))
    cli("analyze", tmp_path / "a flood.pcap")
    with serving(cli.data, tmp_path / "ui.log", password="") as (printed, _), sync_playwright() as playwright:
        address = printed.partition("/?token=")[0]
        browser = playwright.chromium.launch(executable_path=chromium, args=["--no-sandbox"])
        page = browser.new_page(viewport={"width": 1500, "height": 1000})
        page.set_default_timeout(60_000)
        page.goto(printed.replace("127.0.0.1", "localhost"), wait_until="commit")
        assert page.url.startswith(address) and "token" not in page.url
        page.route(lambda url: not url.startswith(address), lambda route: route.abort())
        # On a busy machine the dialog can lose a click while it loads, so it is opened afresh.
        assert any(is_tiny_chosen(page, address) for _ in range(5))
        page.get_by_role("dialog").get_by_role("button", name="Launch 1 run").click()
        page.get_by_text("View", exact=True).wait_for()
        page.goto(f"{address}/runs")
        expect(page.get_by_text("Success", exact=True).nth(1)).to_be_visible(timeout=PATIENCE_MS)

        page.goto(f"{address}/assets/worlds/queue_metrics")
        expect(page.get_by_text("p99.9 ms, nos, collateral").first).to_be_visible(timeout=PATIENCE_MS)
        page.goto(f"{address}/assets/worlds/features?view=checks")
        expect(page.get_by_text(re.compile("Passed|Succeeded")).first).to_be_visible(timeout=PATIENCE_MS)

        page.goto(f"{address}/assets/corpus/alerts")
        expect(page.get_by_text("1 alert, on 192.168.1.10.").first).to_be_visible(timeout=PATIENCE_MS)
        with page.context.expect_page() as opened:
            page.get_by_role("link", name=re.compile("http.*report.html")).first.click()
        expect(opened.value.get_by_role("heading", level=1)).to_have_text("192.168.1.10 sent a flood of traffic")
        browser.close()
    assert cli.json("audit", "tiny")["ok"]
    wait_for(lambda: socket.create_server(("127.0.0.1", report_port(cli.data))).close() is None)  # it has ended too


def test_nothing_of_the_ui_answers_without_the_secret_and_nothing_outlives_it(cli, tmp_path):
    with serving(cli.data, tmp_path / "ui.log", password="") as (printed, server):
        address, _, token = printed.partition("/?token=")
        bearer = {"Authorization": f"Bearer {token}"}
        (cli.data / "reports/a.html").write_text("a report")
        report = f"http://127.0.0.1:{report_port(cli.data)}/a.html"
        for each in (address, f"{address}/graphql?query={{version}}", report):
            assert [status_of(each), status_of(each, **BEARER), status_of(each, **bearer)] == [401, 401, 200], each
            assert status_of(each, **bearer, Host="evil.example") == 403

        def web_socket(**options):
            return connect(f"ws{address.removeprefix('http')}/graphql", subprotocols=["graphql-ws"], **options)

        for options in ({}, {"additional_headers": bearer, "origin": "http://127.0.0.1:1"}):
            with pytest.raises(InvalidStatus, match="403"), web_socket(**options):
                pass
        with web_socket(additional_headers=bearer, origin=address) as opened:
            opened.send('{"type": "connection_init"}')
            assert "connection_ack" in opened.recv()

        children = psutil.Process(server.pid).children(recursive=True)
        sockets = [each for child in children for each in child.net_connections("all")]
        assert not [each for each in sockets if each.status == psutil.CONN_LISTEN]
        paths = {each.laddr for each in sockets if each.family == socket.AF_UNIX and each.laddr}
        assert {Path(path).stat().st_mode & 0o077 for path in paths} == {0}
        assert not any(token in str((child.cmdline(), child.environ())) for child in children)
        server.kill()
        wait_for(lambda: not any(each.is_running() and each.status() != psutil.STATUS_ZOMBIE for each in children))
    assert (tmp_path / "ui.log").read_text().count(token) == 1


def ask(address, query, **variables):
    body = json.dumps({"query": query, "variables": variables}).encode()
    request = urllib.request.Request(f"{address}/graphql", body, {"Content-Type": "application/json"} | BEARER)
    with urllib.request.urlopen(request) as response:
        [answer] = json.load(response)["data"].values()
    return answer


def start_backfill(address, keys, settings, tables=None):
    """With the request that the dialog sends: of the job `run_world`, or else of these assets."""
    repository = {"repositoryName": "__repository__", "repositoryLocationName": "nosgate.pipelines.definitions"}
    target = (
        {"assetSelection": [{"path": ["worlds", table]} for table in tables]}
        if tables
        else {"selector": {"partitionSetName": "run_world_partition_set", "repositorySelector": repository}}
    )
    config = f"resources: {{nosgate: {{config: {settings}}}}}"
    query = """mutation($p: LaunchBackfillParams!) {
        launchPartitionBackfill(backfillParams: $p) { ... on LaunchBackfillSuccess { backfillId } }
    }"""
    return ask(address, query, p=target | {"partitionNames": keys, "runConfigData": config})["backfillId"]


def runs_of(instance, backfill):
    return instance.get_runs(dg.RunsFilter(tags={"dagster/backfill": backfill}))


def finished(instance, backfill, count):
    wait_for(lambda: sum(run.is_finished for run in runs_of(instance, backfill)) == count)
    return runs_of(instance, backfill)


def test_backfills_keep_their_settings_and_other_budgets_make_the_metrics_stale(cli, tmp_path):
    changed = "SELECT seed, key, value FROM worlds.settings WHERE is_changed ORDER BY ALL"
    stale = '{ assetNodeOrError(assetKey: {path: ["worlds", "queue_metrics"]}) { ... on AssetNode { staleStatus(partition: "0|tiny") } } }'
    with serving(cli.data, tmp_path / "ui.log") as (address, _), open_instance(cli.data) as instance:
        instance.add_dynamic_partitions("seed", ["1", "2"])
        runs = finished(instance, start_backfill(address, ["0|tiny", "1|tiny"], "{gate: {k: 4}}"), 2)
        assert [(run.is_success, run.tags["changed_settings"]) for run in runs] == [(True, "gate.k=4")] * 2
        assert ask(address, stale) == {"staleStatus": "FRESH"}

        load, tables = "{budget: {load_factor: 5e0}}", ["flows", "contention", "timeline", "budgets"]
        runs = finished(instance, start_backfill(address, ["0|tiny", "2|tiny"], load, tables), 2)
        assert [(run.is_success, run.tags["changed_settings"]) for run in runs] == [(True, "budget.load_factor=5")] * 2
        assert ask(address, stale) == {"staleStatus": "STALE"}
    assert [tuple(row.values()) for row in cli.rows(changed)] == [
        (0, "gate.k", "4"),
        (1, "gate.k", "4"),
        (2, "budget.load_factor", "5"),
    ]
    assert "RUN_START" not in (tmp_path / "ui.log").read_text()


def test_runs_that_a_closed_terminal_killed_hold_up_no_later_one(cli, tmp_path):
    keys, started = ["0|tiny", "1|tiny"], dg.RunsFilter(statuses=[dg.DagsterRunStatus.STARTED])
    with open_instance(cli.data) as instance:
        instance.add_dynamic_partitions("seed", ["1"])
        # Holding their locks keeps both runs from finishing first.
        with (
            Partition(cli.data, "worlds", "tiny", 0).locked(),
            Partition(cli.data, "worlds", "tiny", 1).locked(),
            serving(cli.data, tmp_path / "first.log") as (address, server),
        ):
            killed = start_backfill(address, keys, "{}")
            wait_for(lambda: instance.get_runs_count(started) == 2)
            os.killpg(server.pid, signal.SIGHUP)
        assert instance.get_runs_count(started) == 2
        with serving(cli.data, tmp_path / "second.log") as (address, _):
            [later] = finished(instance, start_backfill(address, keys[:1], "{}", ["flows", "contention"]), 1)
            assert later.is_success
            assert [run.is_failure for run in finished(instance, killed, 2)] == [True, True]


def test_the_workspace_file_names_the_definitions():
    assert "module_name: nosgate.pipelines.definitions" in (Path(__file__).parents[1] / "workspace.yaml").read_text()


def test_a_world_file_is_added_without_a_terminal(tmp_path, monkeypatch):
    monkeypatch.setenv("NOSGATE_DATA", str(tmp_path))
    (tmp_path / "mine.toml").write_text(find_world(tmp_path, "tiny")[1])
    with open_instance(tmp_path) as instance:
        config = {"ops": {"keep_world_file": {"config": {"path": str(tmp_path / "mine.toml")}}}}
        defs.resolve_job_def("add_world").execute_in_process(config, instance)
        assert "mine" in instance.get_dynamic_partitions("world")


def test_the_inbox_takes_each_file_once_when_it_has_stopped_growing_and_a_bad_one_fails_alone(cli, monkeypatch):
    monkeypatch.setenv("NOSGATE_DATA", str(cli.data))
    (folder := cli.data / "inbox").mkdir(parents=True)
    whole, cursor = pcap(sorted(chatter(30) + flood(T0_US + 20 * 10**6, 2))), None
    with open_instance(cli.data) as instance:

        def look():
            nonlocal cursor
            result = inbox(dg.build_sensor_context(instance, cursor))
            cursor = result.cursor
            return [request.partition_key for request in result.run_requests]

        (folder / "good.pcap").write_bytes(whole[:999])
        (folder / "bad.pcap").write_text("prose")
        assert look() == []
        (folder / "good.pcap").write_bytes(whole)
        monkeypatch.setattr("nosgate.pipelines.inbox.STILL_FOR_S", 0)
        assert [look(), look()] == [["bad", "good"], []]
        instance.add_dynamic_partitions("capture", ["bad", "good"])
        job = defs.resolve_job_def("analyze_capture")
        with pytest.raises(dg.Failure, match=r"bad\.pcap is no capture"):
            job.execute_in_process(instance=instance, partition_key="bad")
        assert job.execute_in_process(instance=instance, partition_key="good").success
        assert instance.get_runs(limit=1)[0].tags["detectors"] == "nos-plus"

        shown = instance.get_latest_materialization_event(dg.AssetKey(["corpus", "alerts"])).asset_materialization
        assert list(shown.metadata)[:3] == ["verdict", "alert 1", "report"]
        [alert] = cli.rows("FROM corpus.alerts")
        assert shown.metadata["alert 1"].text.startswith("From 2023-11-14 22:13:40 UTC")
        assert alert["reason"] in shown.metadata["alert 1"].text

        (folder / "short.pcap").write_bytes(pcap(chatter(30)))
        (folder / "empty.pcap").touch()
        assert look() == ["short"]
        instance.add_dynamic_partitions("capture", ["short"])
        job.execute_in_process(
            instance=instance, partition_key="short", asset_selection=FIRST_ASSETS
        )  # as if cancelled
        for name in ("short.pcap", "good.pcap"):
            (folder / name).rename(cli.data / name)
            (cli.data / name).rename(folder / name)
        assert look() == ["short"]
        assert "empty.pcap is empty" in inbox(dg.build_sensor_context(instance, cursor)).skip_reason.skip_message
        job.execute_in_process(instance=instance, partition_key="short", asset_selection=VERDICT_ASSETS)
        shown = instance.get_latest_materialization_event(dg.AssetKey(["corpus", "alerts"])).asset_materialization
        assert "too short" in shown.metadata["verdict"].text
    assert cli.rows("SELECT capture, kind FROM corpus.alerts") == [{"capture": "good", "kind": "flood"}]
    assert cli.rows("SELECT DISTINCT capture FROM corpus.queue_metrics") == [{"capture": "good"}]  # of the whole job
    assert all(
        (Partition(cli.data, "corpus", name).report_folder / "report.html").exists() for name in ("good", "short")
    )


def test_a_folder_in_the_inbox_feeds_the_site_of_its_name_once_all_of_it_is_still(cli, monkeypatch):
    monkeypatch.setenv("NOSGATE_DATA", str(cli.data))
    (folder := cli.data / "inbox/home").mkdir(parents=True)
    traffic, cursor = sorted(chatter(60) + flood(T0_US + 20 * 10**6, 2)), None
    with open_instance(cli.data) as instance:

        def look():
            nonlocal cursor
            result = inbox(dg.build_sensor_context(instance, cursor))
            cursor = result.cursor
            return [request.partition_key for request in result.run_requests] or result.skip_reason.skip_message

        assert "home is empty" in look()
        (folder / "b.pcap").write_bytes(pcap(traffic[2000:]))
        (folder / "a.pcap.part").write_bytes(pcap(traffic[:2000]))
        monkeypatch.setattr("nosgate.pipelines.inbox.STILL_FOR_S", 0)
        assert "No new" in look()
        (folder / "a.pcap.part").rename(folder / "a.pcap")
        [key] = look()
        assert "No new" in look()
        instance.add_dynamic_partitions("import", [key])
        config = {"resources": {"site_import": {"config": {"site": {"keep": "9d"}}}}}
        result = defs.resolve_job_def("import_to_site").execute_in_process(config, instance, key)
        assert [check.passed for check in result.get_asset_check_evaluations()] == [True] * 3
    assert cli.rows("SELECT site, kind FROM site.alerts") == [{"site": "home", "kind": "flood"}]
    assert cli.rows("SELECT partition_key, new_rows FROM site.imports") == [
        {"partition_key": key, "new_rows": len(traffic)}
    ]
    assert cli.json("status")["settings"] == {"site.keep": "9d"}
