"""Mutes, names and relearning, on files and on a running `watch`."""

import json
import shlex
import subprocess
import sys

import pytest
from crafted import Packet, flood, pcap
from crafted_logs import DEVICE, conn, zeek
from processes import wait_for
from sited import PCAP_HEADER_BYTES, SHORT, A, B, C, add, alerts, at, between, home, scan, watching, write


def marks(cli):
    return [(alert["device_ip"], alert["kind"], alert["is_muted"]) for alert in alerts(cli)]


def test_a_mute_for_one_devices_scans_leaves_its_flood_and_anothers_scan(cli, tmp_path):
    traffic = home(16, scan(at(2)), scan(at(7)), flood(at(7.005), 3), scan(at(7), B), scan(at(14)))
    [first] = add(cli, tmp_path / "a.pcap", between(traffic, 0, 3), SHORT)["alerts"]
    words = shlex.split(first["mute_command"])
    assert words[:8] == ["nosgate", "mute", "--site", "home", "--device", A, "--kind", "scan"]
    assert cli.json(*words[1:]) == cli.json(*words[1:])
    assert cli.json("status")["ended_alerts"] == []
    add(cli, tmp_path / "b.pcap", between(traffic, 3, 9))
    assert sorted(marks(cli)[1:]) == [(A, "flood", False), (A, "scan", True), (B, "scan", False)]
    [mute] = cli.rows("FROM site.mutes")
    assert (mute["device"], mute["kind"], mute["peer"], mute["until_us"]) == (first["device"], "scan", None, None)
    assert A in cli("mute").out
    cli("mute", "--remove", mute["mute_id"])
    add(cli, tmp_path / "c.pcap", between(traffic, 9, 16), "--fail-on-alert", code=3)
    assert marks(cli)[4:] == [(A, "scan", False)]


@pytest.mark.parametrize("is_heard", [False, True])
@pytest.mark.parametrize("is_log", [False, True])
def test_an_attack_that_outlasts_its_mute_counts_again(cli, tmp_path, is_log, is_heard):
    def give(minute):
        seconds = range(60 * minute, 60 * minute + 1200)
        peers = {second: f"203.0.{second // 250}.{second % 250 + 1}" for second in seconds}
        path = tmp_path / str(minute)
        if is_log:
            rows = [conn(at_s, 0, A, peer, service=23, out=(1, 40), back=(0, 0)) for at_s, peer in peers.items()]
            path.write_text(zeek("conn", rows))
        else:
            write(path, [Packet(at(at_s / 3600), A, peer, 39_999, 23, 6, b"") for at_s, peer in peers.items()])
        return cli.json("analyze", path, "--site", "home")

    give(0)
    assert cli.json("mute", "--device", A)["muted_alerts"] == [0]
    if is_heard:
        assert give(20)["status"]["running_alerts"] == []
    cli("mute", "--remove", 1)
    after = give(40 if is_heard else 20)
    assert len(after["status"]["running_alerts"]) == 1
    if is_heard:
        assert [is_muted for *_, is_muted in marks(cli)] == [True, False]
    assert cli.rows("FROM site.mutes") == []


def test_a_mute_can_be_for_a_peer_and_for_a_time(cli, tmp_path):
    floods = [flood(at(hours), 2, dst=f"203.0.113.{host}") for hours, host in ((2, 9), (6, 8), (12, 9))]
    traffic = home(13, *floods)
    add(cli, tmp_path / "a.pcap", between(traffic, 0, 1.5), SHORT)
    mute = cli.json("mute", "--device", A, "--peer", "203.0.113.9", "--for", "8h")
    assert mute["until_us"] == between(traffic, 0, 1.5)[-1].ts_us + at(8) - at(0)
    add(cli, tmp_path / "b.pcap", between(traffic, 1.5, 3), "--fail-on-alert")
    add(cli, tmp_path / "c.pcap", between(traffic, 3, 13))
    assert [(alert["peer_ip"][-1], alert["is_muted"]) for alert in alerts(cli)] == [
        ("9", True),
        ("8", False),
        ("9", False),
    ]


def test_a_domain_covers_the_names_under_it_and_no_other(cli, tmp_path):
    def tunnel(folder, start_s, domain):
        asked = [
            conn(start_s + n / 5, 0.01, peer="198.51.100.53", port=2000 + n, service=53, proto="udp")
            for n in range(1500)
        ]
        names = [
            {**row, "query": f"{hash((n, 1.5)):x}abcdef{n}.t.{domain}", "answers": None} for n, row in enumerate(asked)
        ]
        folder.mkdir()
        (folder / "conn.log").write_text(zeek("conn", asked))
        keys = ("ts", "uid", "id.orig_h", "id.orig_p", "id.resp_h", "id.resp_p", "proto", "query", "answers")
        (folder / "dns.log").write_text(zeek("dns", [{key: row[key] for key in keys} for row in names]))
        return cli.json("analyze", folder, "--site", "home")["alerts"]

    [first] = tunnel(tmp_path / "a", 0, "example.com")
    assert f"--device {DEVICE} --kind dns --peer example.com" in first["mute_command"]
    assert cli.json("mute", "--device", DEVICE, "--peer", "*.Example.COM.")["muted_alerts"] == [0]
    assert [alert["is_muted"] for alert in tunnel(tmp_path / "b", 20_000, "example.com")] == [True]
    assert [alert["is_muted"] for alert in tunnel(tmp_path / "c", 40_000, "badexample.com")] == [False]


def test_bad_corrections_are_explained_and_change_nothing(cli, tmp_path):
    cli("watch", write(tmp_path / "a.pcap", home(0.1)), "--site", "home")
    for words, said in {
        f"mute --device {A} --kind scans": "nearest is 'scan'",
        f"mute --device {A} --for 9999999d": "takes a duration",
        f"mute --device {A} --for soon": "takes a duration",
        f"mute --device {A} --peer 10.0.0.0/8": "is neither",
        f"mute --device {A} --peer 10.0.0": "is neither",
        f"mute --device {A} --peer ''": "is neither",
        "mute --device toaster": "no device 'toaster'",
        "mute --kind scan": "--device",
        "mute --remove 99999999999999999999": "no mute 9999",
        f"mute --remove 1 --device {A}": "alone",
        f"mute --site hom --device {A}": "nearest is 'home'",
        "relearn --device 192.168.1.99": "no device",
        f"name --device {A} '\x1b[2J'": "printable",
        "name --device '\udcff' x": "no device",
        "audit home --alert 99999999999999999999": "no alert",
    }.items():
        assert said in cli(*shlex.split(words), code=2).err, words
    assert cli.json("mute") == {"mutes": []}
    assert "not seen" in cli("mute", "--device", "192.168.1.99").err


def test_a_name_stands_for_its_device_everywhere(cli, tmp_path):
    add(cli, tmp_path / "a.pcap", home(0.2, scan(at(0.1))))
    cli("name", "--device", A, "Door's camera")
    add(cli, tmp_path / "b.pcap", home(0.2, start_h=0.2))
    assert alerts(cli)[0]["device_name"] == "Door's camera" in cli("status").out
    assert cli.json("mute", "--device", "door's CAMERA")["device_ip"] == A
    assert cli.json("name", "--device", "02-00-00-00-01-0A", "")["device_name"] is None


def test_relearning_takes_effect_with_the_next_import(cli, tmp_path):
    add(cli, tmp_path / "a.pcap", home(2, scan(at(1.5), B)), SHORT)
    assert "alerts of these kinds: scan." in cli("relearn", "--device", B).out
    assert [device["state"] for device in cli.json("status")["devices"] if device["device_ip"] == B] == ["learning"]
    add(cli, tmp_path / "b.pcap", home(2, start_h=2))
    add(cli, tmp_path / "c.pcap", home(2, start_h=4))
    hours = {
        row["device_ip"]: (row["judged_from_us"] - at(0)) / (at(1) - at(0)) for row in cli.rows("FROM site.devices")
    }
    assert hours == pytest.approx({A: 1.08, B: 3.08, C: 1.08}, abs=0.05)


def test_a_running_watch_takes_corrections_and_lets_others_read(cli, tmp_path):
    traffic = home(9, scan(at(2)), scan(at(7)), scan(at(7), B))

    def give(from_h, to_h):
        watch.stdin.write(pcap(between(traffic, from_h, to_h))[PCAP_HEADER_BYTES if from_h else 0 :])
        watch.stdin.flush()

    with watching(cli.data, SHORT) as watch:
        give(0, 2.01)
        line = json.loads(watch.stdout.readline())
        assert marks(cli) == [(A, "scan", False)]
        assert wait_for(lambda: cli.rows("FROM site.connections")) and cli.json("status")["is_watched"]
        assert (
            "one input at a time" in cli("analyze", write(tmp_path / "a.pcap", traffic), "--site", "home", code=2).err
        )
        assert "Another" in cli("watch", tmp_path / "a.pcap", "--site", "home", code=2).err
        cli(*shlex.split(line["nosgate"]["mute_command"])[1:])
        cli("name", "--device", C, "Lamp")
        cli("relearn", "--device", "lamp")
        wait_for(lambda: b"learns afresh" in watch.stderr.readline())
        give(2.01, 9)
        watch.stdin.close()
        events = [json.loads(text) for text in watch.stdout]
    assert sorted(marks(cli)) == [(A, "scan", True), (A, "scan", True), (B, "scan", False)]
    assert sorted((each["event_type"], each["nosgate"]["alert_id"]) for each in events) == [
        ("alert", 1),
        ("alert", 2),
        *(("alert_end", number) for number in range(3)),
    ]
    [lamp] = cli.rows("FROM site.devices WHERE device_name = 'Lamp'")
    assert lamp["judged_from_us"] > at(3)
    assert "is not running" in cli.json("status")["problems"][0]


def test_status_and_mute_load_no_large_library(cli, tmp_path):
    cli("watch", write(tmp_path / "a.pcap", home(0.1)), "--site", "home")
    script = f"""import sys; from nosgate.cli.main import main
for words in (["status"], ["mute", "--device", "{A}"]): assert main([*words, "--data", "{cli.data}"]) == 0
sys.exit(" ".join({{"dagster", "duckdb", "numba", "numpy", "polars", "pyarrow"}} & set(sys.modules)) or 0)"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
