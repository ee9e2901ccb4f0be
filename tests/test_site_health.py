"""A trouble of nosgate itself shows in `status`, the verdicts and the console, and its owner is told of it once."""

import contextlib
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
from crafted import Packet, pcap
from hurried import HURRIED
from processes import free_port, wait_for
from sited import PCAP_HEADER_BYTES, SHORT, A, B, add, at, home, hook_url, scan, watching, webhook, write

from nosgate.basics.clock import DAY_US, HOUR_US, MINUTE_US, SECOND_US, machine_us
from nosgate.live.loop import Loop
from nosgate.live.sources.base import Source
from nosgate.model.reasons import DROPPED_BY_KERNEL, GIVEN, JUDGED, STRAY_TIME, Count
from nosgate.present.console.overview import overview_of
from nosgate.sites import account, episodes, lookout
from nosgate.sites.keeper import keeping
from nosgate.sites.logbook import Logged
from nosgate.sites.records import pulse_of
from nosgate.sites.status import status_of
from nosgate.sites.troubles import INPUT, STORAGE, Trouble
from nosgate.store.site import Site
from nosgate.store.site_database import SiteDatabase


def titles(server):
    return [message["title"].removeprefix("nosgate, home: ") for message in server.messages]


def lately(packets, until_h):
    """The same traffic, moved so that its hour `until_h` is now."""
    shift_us = machine_us() - at(until_h)
    return [packet._replace(ts_us=packet.ts_us + shift_us) for packet in packets]


def lose(site, reason, records, of, hours_later=0):
    with SiteDatabase(site) as database:
        now_us = pulse_of(database).newest_us + hours_later * HOUR_US
        counts = {GIVEN: of, JUDGED: of - records} | ({reason: records} if records else {})
        final = {entry: Count(n, now_us - HOUR_US, now_us) for entry, n in counts.items()}
        account.store(database, now_us, final, {JUDGED: Count(account.pending_records(database), now_us, now_us)})


@contextlib.contextmanager
def live_traffic(watch):
    """Yields an event, which ends the traffic and closes the pipe."""

    def feed():
        watch.stdin.write(pcap([]))
        while not is_over.wait(0.2):
            packet = Packet(machine_us(), A, "198.51.100.1", 40_000, 443, 6, b"")
            watch.stdin.write(pcap([packet])[PCAP_HEADER_BYTES:])
            watch.stdin.flush()

    def feed_and_close():
        with contextlib.suppress(BrokenPipeError), watch.stdin:
            feed()

    is_over = threading.Event()
    watch.stderr.readline()
    (thread := threading.Thread(target=feed_and_close)).start()
    try:
        yield is_over
    finally:
        is_over.set()
        thread.join()


def told(seen_by_minute, settle_us=0):
    """The minutes at which a trouble's beginning (+) and its end (-) are told."""
    notes, said = Logged(), []
    for minute, is_seen in enumerate(seen_by_minute):
        turns = episodes.follow(notes, [Trouble(INPUT, "Why.")] * is_seen, DAY_US + minute * MINUTE_US, settle_us)
        said += [f"+{minute}"] * len(turns.begun) + [f"-{minute}"] * len(turns.ended)
    return said


def test_a_trouble_is_told_when_it_begins_and_ends_and_one_that_flaps_is_not_told_each_time():
    assert told([0, 1, 1, 1, 0, 0]) == ["+1", "-4"]
    assert told([0, 1, 0, 0, 0], settle_us=10 * SECOND_US) == []
    assert told([1, 0] * 100 + [0] * 70) == ["+0", "-1", "+2", "-259"]
    assert told([1, 0] * 100 + [0] * 70, settle_us=10 * SECOND_US) == ["+2", "-200"]
    assert told([1, *[0] * 70, 1, 0]) == ["+0", "-1", "+71", "-72"]


def test_a_trouble_is_not_over_while_that_is_unknown():
    notes = Logged()
    episodes.follow(notes, [Trouble(STORAGE, "Why.")], DAY_US)
    assert not episodes.follow(notes, [], 2 * DAY_US, undecided={STORAGE}).ended
    assert not episodes.follow(notes, [Trouble(STORAGE, "Why.", is_worth_a_message=False)], 3 * DAY_US).ended
    assert episodes.follow(notes, [], 4 * DAY_US).ended


def test_no_verdict_passes_off_a_loss_or_a_learning_device_as_judged(cli, tmp_path):
    site, traffic = Site(cli.data, "home"), home(3)
    add(cli, tmp_path / "a.pcap", lately(traffic, 3.2), SHORT)
    assert (cli.json("status", "--fail-on-trouble")["verdict"], overview_of(site)["tone"]) == (
        "Nothing is wrong now.",
        "good",
    )
    newcomer = [each._replace(src="192.168.1.44") for each in home(0.1, start_h=3, rate=0.2) if each.src == A]
    add(cli, tmp_path / "b.pcap", lately(newcomer, 3.1))
    learning = "Still learning, so judged only for scans, floods and tunnels: 1 device."
    assert learning in cli.json("status")["verdict"]
    assert learning in overview_of(site)["summary"]

    lose(site, STRAY_TIME, 30, of=1_000_000)
    status, page = cli.json("status", "--fail-on-trouble"), overview_of(site)
    assert status["account"]["given"] == status["account"]["judged"] + status["account"]["unjudged"] >= 1_000_000
    assert [(each["reason"], each["records"]) for each in status["unjudged"]] == [(STRAY_TIME, 30)]
    assert (page["headline"], page["tone"]) == ("No alert, but some traffic was not judged", "warn")
    for verdict in (status["verdict"], cli.json("analyze", tmp_path / "b.pcap", "--site", "home")["verdict"]):
        assert "30 packets or records between 20" in verdict and STRAY_TIME in verdict
    assert "Nothing is wrong" not in cli("status").out and "Check the clock" in " ".join(cli.out.split())

    lose(site, DROPPED_BY_KERNEL, 500_000, of=1_000_000)
    status = cli.json("status", "--fail-on-trouble", code=1)
    assert not status["is_healthy"] and "500,000 packets or records" in status["problems"][0]
    assert overview_of(site)["headline"] == "nosgate itself needs attention: much of the traffic is not judged"
    assert "! Not judged: 500,000" in cli("analyze", tmp_path / "b.pcap", "--site", "home").out


def test_a_dead_capture_takes_the_headline_from_an_alert(cli, tmp_path):
    cli("watch", write(tmp_path / "a.pcap", home(3, scan(at(1)))), "--site", "home")
    page = overview_of(Site(cli.data, "home"))
    assert (page["headline"], page["tone"]) == ("nosgate itself needs attention: no new traffic is being judged", "bad")
    assert f"{A} scanned" in page["summary"] and "Nothing is going on" not in page["summary"]


def test_imports_tell_of_each_trouble_once_and_beat_only_while_all_is_well(cli, tmp_path, monkeypatch):
    site, logs = Site(cli.data, "home"), tmp_path / "captures"
    with webhook() as server:
        monkeypatch.setenv("NOSGATE_NOTIFY_URLS", server.url)
        flag, said = f"--set=notify.heartbeat_url={server.heartbeat_url}", []

        def imported(path=logs, code=0):
            server.messages.clear()
            server.beats.clear()
            said.append(cli("analyze", path, "--site", "home", flag, code=code).out + cli.err)
            return titles(server), len(server.beats)

        write(logs / "a.pcap", lately(home(1), 1))
        assert imported() == ([], 1)
        assert imported(tmp_path / "moved", code=2) == (["an import failed"], 0)
        assert "no such file" in server.messages[0]["message"]
        assert imported(tmp_path / "moved", code=2) == ([], 0)
        assert imported() == (["well again"], 1)

        lose(site, DROPPED_BY_KERNEL, 500_000, of=1_000_000)
        assert imported() == (["much of the traffic is not judged"], 0)
        assert imported() == ([], 0)
        lose(site, DROPPED_BY_KERNEL, 0, of=1_000_000, hours_later=3)
        assert imported() == (["well again"], 1)

        monkeypatch.setattr(lookout, "machine_us", lambda: machine_us() + 4 * HOUR_US)
        assert imported() == (["no new traffic is being judged"], 0)
    assert "secret" not in "".join(said) + cli("status", "--json").out
    assert not [path for path in cli.data.rglob("*") if path.is_file() and b"secret-" in path.read_bytes()]


def test_traffic_that_is_dated_ahead_does_not_hide_that_the_imports_have_stopped(cli, tmp_path):
    add(cli, tmp_path / "a.pcap", lately(home(1), -20))
    later = status_of(Site(cli.data, "home"), now_us=machine_us() + 5 * HOUR_US).document()
    assert "No new traffic has been added for 5 h" in later["problems"][0]


@pytest.mark.parametrize("url", ["secret.example", "ftp://secret.example", "http://h:secret/", "http://[secret"])
def test_a_bad_heartbeat_url_is_refused_and_not_repeated(cli, tmp_path, url):
    add(cli, tmp_path / "a.pcap", home(0.1), f"--set=notify.heartbeat_url={url}", code=2)
    assert "notify.heartbeat_url" in cli.err and "secret." not in cli.err.replace("a secret.", "")


def test_a_trouble_is_kept_for_a_receiver_that_is_down(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("NOSGATE_NOTIFY_URLS", hook_url(port := free_port()))
    add(cli, tmp_path / "a.pcap", lately(home(1), 1))
    cli("analyze", tmp_path / "moved", "--site", "home", code=2)
    cli("analyze", tmp_path / "a.pcap", "--site", "home")
    cli("notify", code=2)
    with webhook(port) as server:
        cli("notify")
        cli("notify")
    assert titles(server) == ["an import failed", "well again"]
    assert cli.json("status")["is_healthy"]


def test_a_live_pipe_that_closes_is_told_once_across_restarts_and_a_stop_or_a_replay_is_not(cli, tmp_path):
    with webhook() as server:
        flags = f"--set=notify.urls={server.url}", f"--set=notify.heartbeat_url={server.heartbeat_url}"
        cli("watch", write(tmp_path / "a.pcap", lately(home(0.1), 0.2)), "--site", "home", *flags)
        assert titles(server) == []
        with watching(cli.data, *flags) as watch, live_traffic(watch):
            wait_for(lambda: server.beats)
        assert titles(server) == ["no new traffic is being judged"]
        assert "The capture on standard input has ended" in server.messages[0]["message"]
        server.beats.clear()
        with watching(cli.data, *flags):  # as when tcpdump cannot start
            pass
        assert (len(server.messages), server.beats) == (1, [])
        with watching(cli.data, *flags) as watch, live_traffic(watch):
            wait_for(lambda: len(server.messages) == 2)
            watch.send_signal(signal.SIGTERM)
        assert titles(server)[1:] == ["well again"]


class Acted(Source):
    """A live source that takes one step of a script at each turn of the loop."""

    is_log = False

    def __init__(self):
        super().__init__("eth0")
        self.is_live, self.script = True, iter(())

    def advance(self, keeper):
        time.sleep(0.05)
        self.tally.packets += 1
        self.has_ended = next(self.script, True) is True
        yield keeper.engine.step(None, None)

    def finish(self, keeper):
        yield from ()


class Broken:
    """Stands in for the gates, and for their enforcer."""

    fault = None

    def __init__(self):
        self.enforcer = self

    def follow(self, *_):
        return []


def test_watch_tells_of_a_source_that_fails_of_silence_and_of_lost_gates(cli, tmp_path, monkeypatch):
    site, source, gates = Site(cli.data, "home"), Acted(), Broken()
    cli("watch", write(tmp_path / "a.pcap", lately(home(0.1), 0.1)), "--site", "home")
    monkeypatch.setattr(lookout, "_SETTLE_US", 0)
    monkeypatch.setattr(lookout, "_LOOK_EVERY_S", 0.1)
    monkeypatch.setattr(episodes, "_RELAPSE_US", 0)
    monkeypatch.setattr("nosgate.sites.notify._PAUSE_S", 0)

    def script(server):
        for owner, name, value, headline, cause in (
            (source, "fault", "There is no eth0.", "no new traffic is being judged", "There is no eth0."),
            (source, "heard_at", time.monotonic() - 601, "no new traffic is being judged", "for ten minutes"),
            (gates, "fault", "There is no wan.", "gates are not enforced", "There is no wan."),
        ):
            before = getattr(owner, name)
            setattr(owner, name, value)
            yield from iter(lambda: bool(server.messages), True)
            assert titles(server) == [headline] and cause in server.messages.pop()["message"]
            assert cause in status_of(site).document()["problems"][0]
            setattr(owner, name, before)
            yield from iter(lambda: bool(server.messages), True)
            assert titles(server) == ["well again"] and headline in server.messages.pop()["message"]
            assert status_of(site).document()["is_healthy"]

    with webhook() as server, keeping(site, {"notify.urls": server.url}, source, is_enforcing=True) as keeper:
        source.script = script(server)
        Loop(keeper, source, gates).run()


def test_a_full_disk_is_told_while_it_is_full(cli, tmp_path):
    if not shutil.which("unshare") or subprocess.run(["unshare", "--mount", "true"], capture_output=True).returncode:
        pytest.skip("a small disk needs a mount namespace, which is not allowed here")
    (small := tmp_path / "small").mkdir()
    first, second = (write(tmp_path / f"{n}.pcap", lately(home(0.05, start_h=n / 20), 0.1)) for n in range(2))
    with webhook() as server:
        flags = f"--site home --data {small} --set notify.urls={server.url}"
        nosgate, hurried = f"{sys.executable} -m nosgate", " ".join(HURRIED)
        script = f"""mount -t tmpfs -o size=20m none {small}
            {nosgate} analyze {first} {flags}; cat /dev/zero > {small}/filler
            {nosgate} analyze {second} {flags}; {hurried} analyze {second} {flags}; {nosgate} status --data {small}
            echo full; read go; rm {small}/filler; {hurried} analyze {second} {flags}"""
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(["unshare", "--mount", "sh", "-c", script], **pipes) as shell:
            assert "nothing can be stored" in "".join(iter(shell.stdout.readline, "full\n"))
            assert titles(server) == ["nothing can be stored"]
            shell.communicate("go\n")
        assert titles(server)[1:] == ["well again"]


@pytest.mark.parametrize("command", ["analyze", "watch"])
def test_a_receiver_that_drips_keeps_no_command_from_exiting_and_loses_no_message(cli, tmp_path, command):
    path = write(tmp_path / "a.pcap", home(0.3, scan(at(0.1), B)))
    with webhook() as server:
        server.drips.set()
        flag = f"--set=notify.urls={server.url}"
        impatient = "import hurried; hurried.notify.Notifier.close.__defaults__ = (2,); hurried.run()"
        words = [sys.executable, "-c", impatient, command, path, "--site", "home", "--data", cli.data, flag]
        # The timeout only ends a test that hangs.
        done = subprocess.run(words, capture_output=True, text=True, timeout=240, cwd=Path(__file__).parent)
        assert done.returncode == 0 and "It is kept, and sent later" in done.stderr
        assert "1 alert could not be sent" in cli.json("status")["problems"][-1]
        server.drips.clear()
        server.messages.clear()
        cli("notify", flag)
    assert titles(server) == [f"Scan, by {B}"]
