"""Notifications reach a server on loopback: once, late if need be, and without their URL showing anywhere."""

import json
import os

import pytest
from crafted import flood, pcap
from processes import free_port, wait_for
from sited import PCAP_HEADER_BYTES, A, B, add, at, between, home, hook_url, scan, watching, webhook, write

from nosgate.model.alerts import Alert
from nosgate.model.stories import Chronicle, News
from nosgate.present.messages import message_of
from nosgate.sites import notify, outbox
from nosgate.sites.logbook import Logbook
from nosgate.store.site import Site
from nosgate.store.site_database import SiteDatabase


def test_one_incident_is_one_message_and_its_url_reaches_no_file_or_output(cli, tmp_path):
    traffic, said = home(1, scan(at(0.2)), scan(at(0.6), B)), ""
    with webhook() as server:
        (config := tmp_path / "nosgate.toml").write_text(f'[notify]\nurls = ["{server.url}"]\n')
        said += cli("notify", "--test", "--config", config).out + cli.err
        for name, hours in {"a": (0, 0.21), "b": (0.21, 0.5), "c": (0.5, 1)}.items():
            add(cli, tmp_path / f"{name}.pcap", between(traffic, *hours), "--config", config)
            said += cli.out + cli.err
            cli("mute", "--device", B)
    test, message = server.messages
    assert "test message" in test["title"]
    assert message["title"] == f"nosgate, home: Scan, by {A}"
    assert all(part in message["message"] for part in ("tcp/2323", "What to do: ", f"--device {A} --kind scan"))
    for command in (["status"], ["audit", "home"]):
        said += json.dumps(cli.json(*command))
    assert "secret" not in said
    assert not [path for path in cli.data.rglob("*") if path.is_file() and b"secret-" in path.read_bytes()]


def test_a_storm_is_one_digest_which_waits_for_a_receiver_that_is_down(cli, tmp_path, monkeypatch):
    port, scans = free_port(), [scan(at(0.1), f"192.168.1.{host}") for host in range(20, 32)]
    with webhook() as alive:
        monkeypatch.setenv("NOSGATE_NOTIFY_URLS", f"{hook_url(port)}, {alive.url}")
        add(cli, tmp_path / "a.pcap", home(0.3, *scans))
        assert "receiver 1 (JSON) did not take" in cli.err and "secret" not in cli.err
        assert "12 alerts could not be sent to receiver 1" in cli.json("status")["problems"][-1]
        assert "secret" not in cli("notify", code=2).err
        with webhook(port) as back:
            for _ in range(2):
                cli("analyze", tmp_path / "a.pcap", "--site", "home")
    assert [each["title"] for each in back.messages] == ["nosgate, home: 12 alerts on 12 devices"]
    assert alive.messages == back.messages
    assert len(cli.json("status")["problems"]) == 1


def test_a_corrected_url_gets_what_the_wrong_one_was_owed(cli, tmp_path):
    with webhook() as first, webhook() as second:
        wrong = f"--set=notify.urls={first.url} {hook_url(free_port())}"
        cli("watch", write(tmp_path / "a.pcap", home(0.3, scan(at(0.1)))), "--site", "home", wrong)
        cli("notify", f"--set=notify.urls={first.url} {second.url}")
    assert len(first.messages) == len(second.messages) == 1


def test_alerts_wait_for_a_command_that_lacks_some_or_all_of_the_urls(cli, tmp_path):
    port = free_port()
    with webhook() as alive:
        both = f"--set=notify.urls={alive.url} {hook_url(port)}"
        cli("watch", write(tmp_path / "a.pcap", home(0.1)), "--site", "home", both)
        cli("watch", write(tmp_path / "b.pcap", home(0.3, scan(at(0.2)), start_h=0.1)), "--site", "home")
        assert "was given no URL" in cli.err
        assert sum("could not be sent" in problem for problem in cli.json("status")["problems"]) == 2
        cli("notify", f"--set=notify.urls={alive.url}")
        with webhook(port) as late:
            cli("notify", both)
    assert len(alive.messages) == len(late.messages) == 1
    cli("watch", write(tmp_path / "c.pcap", home(0.1, start_h=1)), "--site", "home", "--set=notify.urls=")
    assert cli.json("status")["receivers"] == []


def test_a_storm_that_lasts_gives_one_digest_for_each_span_and_a_full_disk_repeats_nothing(cli, tmp_path, monkeypatch):
    scans = [scan(at(0.1), f"192.168.1.{host}") for host in range(20, 29)]
    cli("watch", write(tmp_path / "a.pcap", home(0.3, *scans)), "--site", "home")
    with webhook() as server, SiteDatabase(Site(cli.data, "home")) as database:
        [receiver] = notify.receivers_of({"notify.urls": server.url})
        notify.register(database, [receiver])
        sender = notify._Sender(database.site, receiver, Logbook(database.site))

        def titles_after(*alert_ids):
            outbox.queue(database, list(alert_ids))
            sender._send_what_is_due(database, is_last=False)
            return [message["title"].removeprefix("nosgate, home: ")[:8] for message in server.messages]

        assert titles_after(0, 1) == ["Scan, by"] * 2
        assert titles_after(2, 3)[2:] == titles_after(4, 5, 6)[2:] == ["2 alerts"]
        monkeypatch.setattr(notify, "_STORM_S", 0)
        with monkeypatch.context() as full:
            full.setattr(outbox, "settle", lambda *_: os.open(tmp_path / "no/room", os.O_RDONLY))
            for more in ((7, 8), ()):
                with pytest.raises(OSError):
                    titles_after(*more)
        assert titles_after()[2:] == ["2 alerts", "5 alerts"]


def test_a_url_in_the_wrong_place_is_not_repeated(cli, capsys):
    with pytest.raises(SystemExit):
        cli("notify", "--test", hook_url(1))
    assert "secret" not in capsys.readouterr().err


def test_watch_goes_on_while_its_receiver_hangs_and_sends_when_it_is_back(cli):
    traffic, port = home(1, scan(at(0.1)), flood(at(0.6), 2, B)), free_port()
    with webhook() as hanging, watching(cli.data, f"--set=notify.urls={hanging.url}?rto=200,{hook_url(port)}") as watch:
        hanging.is_awake.clear()
        watch.stdin.write(pcap(between(traffic, 0, 0.5)))
        watch.stdin.flush()
        wait_for(lambda: b"did not take" in watch.stderr.readline())
        watch.stdin.write(pcap(between(traffic, 0.5, 1))[PCAP_HEADER_BYTES:])
        watch.stdin.flush()
        wait_for(lambda: b'"flood"' in watch.stdout.readline())
        assert hanging.messages == []
        hanging.is_awake.set()
        with webhook(port) as back:
            wait_for(lambda: len(back.messages) == len(hanging.messages) == 2)
    assert back.messages == hanging.messages


def test_a_name_from_traffic_is_no_markup_in_a_message(tmp_path):
    hostile = "<b>@everyone</b>[x](http://evil.example)"
    alert = {"kind": "scan", "device_ip": A, "device_name": hostile, "reason": f"It called {hostile}", "began_us": 0}
    alert |= {"level": "device", "peer_ip": A, "proto": 6, "port": 23, "has_baseline": False, "case_id": 0}
    for alerts in ([Alert(**alert)], [Alert(**alert), Alert(**alert)]):
        [case] = Chronicle(first_us=0, end_us=0, reviewed_us=0).cases(alerts)
        message = message_of(Site(tmp_path, "home"), News(case, alerts, alerts))
        assert "everyone" in message.body and not any(part in "".join(message) for part in ("<", "@", "[", "://"))
