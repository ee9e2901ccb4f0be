"""From a flow log to `progress`: who called, whether anyone answered, copies, names and archives."""

import gzip
import io
import json
import sys
import zipfile
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import polars as pl
import pytest
from crafted_logs import DEVICE, PEER, START_S, conn, zeek
from logged import decided, judged, read_input
from shared_files import SHARED, needs_shared

from nosgate.basics.addresses import halves
from nosgate.basics.errors import InputError
from nosgate.engine.connections import spreading
from nosgate.read import archives, lines
from nosgate.read.ingest import ingest
from nosgate.read.paths import expand
from nosgate.read.tcp_flags import parse_flags
from nosgate.settings.load import settings_from

SECOND_US = 1_000_000
START_US = START_S * SECOND_US
TROUBLES = SHARED / "samples/troubles"
# What should come of a connection: whether it is outbound, whether it was answered, and the server's port.
CALLED, REFUSED, SERVED = (True, True, 443), (True, False, 443), (False, True, 443)
OUT, BACK = f"{DEVICE},50000,{PEER},443", f"{PEER},443,{DEVICE},50000"


@pytest.fixture
def write(tmp_path):
    def written(content, name="log"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return written


def ingested(path, **settings):
    output = path.with_name("ingested.parquet")
    return output, ingest(expand([path]), output, settings_from(settings).input)


def outcomes(result):
    return result.connections.select("is_outbound", "is_answered", "port").rows()


def timed(header, cases):
    """A log with each case an hour after the last, and what should come of it. `{0}` is a case's time."""
    rows = [
        row.format(START_S + 3600 * hour, START_S + 3600 * hour + 60)
        for hour, case in enumerate(cases)
        for row in case[1:]
    ]
    return "\n".join([header, *rows, ""]), [case[0] for case in cases]


def suricata(hour, proto, state, flags, *counts):
    flow = dict(zip(("pkts_toserver", "bytes_toserver", "pkts_toclient", "bytes_toclient"), counts, strict=True))
    flow |= {"start": START_S + 3600 * hour, "end": START_S + 3600 * hour, "state": state}
    ends = {"src_ip": DEVICE, "src_port": 50_000, "dest_ip": PEER, "dest_port": 443, "proto": proto}
    tcp = dict(zip(("tcp_flags_ts", "tcp_flags_tc"), flags, strict=False))
    return json.dumps({"event_type": "flow", **ends, "flow": flow, "tcp": tcp}) + "\n"


LOGS = {
    "zeek": timed(
        "ts,id.orig_h,id.orig_p,id.resp_h,id.resp_p,proto,conn_state,history,orig_pkts,orig_ip_bytes,resp_pkts,resp_ip_bytes",
        [
            (CALLED, f"{{0}},{OUT},tcp,SF,ShADdFf,5,500,3,700"),
            (REFUSED, f"{{0}},{OUT},tcp,REJ,Sr,1,60,1,52"),
            (REFUSED, f"{{0}},{OUT},tcp,REJ,-,1,60,1,52"),
            (REFUSED, f"{{0}},{OUT},tcp,OTH,C,0,0,0,0"),
            (CALLED, f"{{0}},{OUT},tcp,OTH,Aa,1,40,1,40"),
            (CALLED, f"{{0}},{BACK},tcp,OTH,Da,2,900,1,40"),  # met in its middle
            (CALLED, f"{{0}},{OUT},udp,SF,^dD,4,900,4,900"),
            (SERVED, f"{{0}},{PEER},700,{DEVICE},443,tcp,SF,ShADdFf,5,500,3,700"),
            ((True, False, 8080), f"{{0}},{DEVICE},80,{PEER},8080,tcp,S0,S,1,40,0,0"),
            ((True, False, 7000), f"{{0}},{PEER},7000,{DEVICE},53,udp,SHR,^d,0,0,900,90000"),  # a flood from port 53
            ((False, False, 0), f"{{0}},{DEVICE},3,{PEER},3,icmp,OTH,-,1,90,0,0"),
            ((False, False, 0), f"{{0}},{PEER},3,{DEVICE},3,icmp,OTH,-,1,90,0,0"),
            ((True, True, 0), f"{{0}},{DEVICE},8,{PEER},0,icmp,OTH,-,1,84,1,84"),
        ],
    ),
    "argus": timed(
        "StartTime,SrcAddr,Sport,DstAddr,Dport,Proto,Dir,State,SrcPkts,SrcBytes,DstPkts,DstBytes",
        [
            (CALLED, f"{{0}},{OUT},tcp, ->,CON,5,600,3,700", f"{{1}},{OUT},tcp, ->,FIN,2,120,2,120"),
            (CALLED, f"{{0}},{OUT},tcp, ->,RST,5,900,3,800"),
            (REFUSED, f"{{0}},{OUT},tcp, ->,RST,1,74,1,60"),
            (REFUSED, f"{{0}},{OUT},tcp, ->,S_RA,1,74,1,66"),
            (CALLED, f"{{0}},{OUT},tcp, ->,SR_SA,2,120,1,60"),
            (CALLED, f"{{0}},{BACK},tcp,<?>,CON,2,120,2,120"),
            ((False, False, 0), f"{{0}},{DEVICE},0x0303,{PEER},0x0035,icmp, ->,URP,1,100,0,0"),
        ],
    ),
    "suricata": (
        suricata(0, "TCP", "closed", ("16", "12"), 2, 120, 1, 60)
        + suricata(1, "TCP", "closed", ("02", "14"), 1, 74, 1, 66)
        + suricata(2, "UDP", "new", (), 1, 200, 1, 228)  # an ICMP error came back
        + suricata(3, "UDP", "established", (), 1, 200, 1, 60),
        [CALLED, REFUSED, REFUSED, CALLED],
    ),
    "nfdump": timed(
        "ts,sa,sp,da,dp,pr,flg,ipkt,ibyt",
        [
            (CALLED, f"{{0}},{BACK},TCP,...AP.SF,3,700", f"{{0}},{OUT},TCP,...AP.SF,5,500"),
            (REFUSED, f"{{0}},{BACK},TCP,...A.R..,1,46", f"{{0}},{OUT},TCP,......S.,1,60"),
            (
                CALLED,
                f"{{0}},{OUT},TCP,...AP.S.,5,500",
                f"{{0}},{BACK},TCP,...A..S.,3,124",
                f"{{1}},{OUT},TCP,...AP..F,5,500",
            ),
            (
                (True, True, 8883),
                f"{{0}},{PEER},8883,{DEVICE},50000,TCP,...AP...,3,300",
                f"{{0}},{DEVICE},50000,{PEER},8883,TCP,...AP...,3,300",
            ),
            (
                (True, False, 0),
                f"{{0}},{DEVICE},0,{PEER},2048,ICMP,........,1,84",
                f"{{0}},{PEER},0,{DEVICE},3.1,ICMP,........,1,112",
            ),
        ],
    ),
    "nfstream": timed(
        "bidirectional_first_seen_ms,src_ip,src_port,dst_ip,dst_port,protocol,src2dst_packets,src2dst_bytes,"
        "dst2src_packets,dst2src_bytes,dst2src_syn_packets,dst2src_ack_packets",
        [
            (REFUSED, f"{{0}}000,{OUT},6,1,74,1,60,,"),
            (CALLED, f"{{0}}000,{OUT},6,2,120,1,60,1,1"),
            (CALLED, f"{{0}}000,{OUT},6,90,90000,40,2400,,"),  # an upload gets bare acknowledgements
        ],
    ),
    "cicflowmeter": timed(
        "Timestamp,Src IP,Src Port,Dst IP,Dst Port,Protocol,Tot Fwd Pkts,TotLen Fwd Pkts,Tot Bwd Pkts,TotLen Bwd Pkts,"
        "SYN Flag Cnt,RST Flag Cnt,Init Bwd Win Byts",
        [
            (CALLED, f"{{0}},{OUT},6,9,300,8,200,2,0,65535", f"{{1}},{BACK},6,2,0,0,0,0,0,-1"),
            (CALLED, f"{{0}},{OUT},6,3,0,2,0,2,0,65535"),  # opened in advance, and never used
            (REFUSED, f"{{0}},{OUT},6,1,0,1,0,1,1,0"),
            (REFUSED, f"{{0}},{OUT},6,1,2,1,6,0,0,0"),  # an old version, which counts padding and loses the flags
        ],
    ),
    "one direction": timed(
        "start,src_ip,src_port,dst_ip,dst_port,proto,packets,bytes",
        [
            (CALLED, f"{{0}},{OUT},6,9,3000"),
            (REFUSED, f"{{0}},{OUT},6,900,54000"),
            (CALLED, f"{{0}},{OUT},17,9,3001"),
            (REFUSED, f"{{0}},{OUT},17,900,900000"),
            (CALLED, f"{{0}},{BACK},6,9,3000"),
        ],
    ),
}


@pytest.mark.parametrize("form", LOGS)
def test_each_format_decides_who_called_and_whether_it_was_answered_and_ingest_keeps_that(tmp_path, write, form):
    log, expected = LOGS[form]
    direct = judged(tmp_path, [write(log)])
    assert outcomes(direct) == expected
    assert set(direct.connections["device"]) == {DEVICE}
    assert judged(tmp_path, [ingested(write(log))[0]]).progress.equals(direct.progress)


def test_answers_do_not_make_a_flood_of_pings_welcome(tmp_path, write):
    header = "ts,id.orig_h,id.orig_p,id.resp_h,id.resp_p,proto,conn_state,duration,orig_pkts,orig_ip_bytes,resp_pkts,resp_ip_bytes"
    log = timed(header, [(None, f"{{0}},{DEVICE},8,{PEER},0,icmp,OTH,5,{n},{84 * n},{n},{84 * n}") for n in (5, 5000)])[
        0
    ]
    assert judged(tmp_path, [write(log)]).connections["unanswered_packets"].to_list() == [0, 5000]


@pytest.mark.parametrize("duration", ["inf", "-Infinity", "NaN"])
def test_a_duration_that_is_no_finite_number_is_counted_as_unreadable(write, duration):
    header = (
        "@timestamp,event.duration,source.ip,source.port,destination.ip,destination.port,source.packets,source.bytes"
    )
    account = ingested(write(timed(header, [(None, f"{{0}},{each},{OUT},1,60") for each in (5, duration, "")])[0]))[1]
    assert (account["skipped"], account["last_us"]) == ({"unreadable duration": 1}, START_US + 7200 * SECOND_US)


def test_a_call_inside_the_lan_is_the_callers_and_one_between_strangers_is_nobodys(tmp_path, write):
    rows = [conn(0, peer="192.168.1.9"), conn(1, device="203.0.113.1"), conn(2, peer="192.168.1.255", back=(0, 0))]
    result = judged(tmp_path, [write(zeek("conn", rows))])
    assert result.connections.select("device", "peer").rows() == [(DEVICE, "192.168.1.9"), (DEVICE, "192.168.1.255")]
    assert result.progress["is_to_group"].to_list() == [False, True]


def test_totals_are_spread_exactly_however_the_rows_are_cut(tmp_path, write, monkeypatch):
    rows = [
        conn(n * 0.37, n % 11 * 3.3, port=40_000 + n, out=(1 + n % 17, 977 * n + 60), back=(n % 5, n % 5 * 333))
        for n in range(60)
    ]
    rows += [conn(5, 99.5, out=(100_000, 7_000_001), back=(1, 60)), conn(9000)]
    log = write(zeek("conn", rows))
    work, progress, connections = judged(tmp_path, [log])
    wanted = sorted((row["orig_pkts"], row["orig_ip_bytes"], row["resp_ip_bytes"]) for row in rows)
    assert sorted(connections.select("sent_packets", "sent_bytes", "received_bytes").rows()) == wanted
    assert progress["start_us"].is_sorted()
    assert (progress["start_us"] // SECOND_US == progress["last_us"] // SECOND_US).all()
    assert progress.select(pl.struct("connection_id", pl.col("start_us") // SECOND_US).is_unique().all()).item()
    assert progress["is_opening"].equals(progress["connection_id"].is_first_distinct())
    assert progress["is_first_answer"].equals(progress["is_opening"] & progress["is_answered"])
    flood = progress.filter(pl.col("sent_packets") > 100)
    assert (len(flood), flood["sent_packets"].max(), flood["unanswered_packets"].sum()) == (100, 1000, 99_999)

    monkeypatch.setattr(spreading, "CHUNK_PIECES", 150)
    chunks = decided(work).progress
    assert len(chunks) > 3 and pl.concat(chunks).equals(progress)
    assert (
        sum((chunk["start_us"] // SECOND_US).n_unique() for chunk in chunks)
        == (progress["start_us"] // SECOND_US).n_unique()
    )
    monkeypatch.setattr(spreading, "PIECE_BUDGET", 100)
    coarse = pl.concat(decided(work).progress)
    assert len(coarse) < len(progress) and coarse["sent_bytes"].sum() == progress["sent_bytes"].sum()


def test_rows_that_two_files_hold_are_judged_once_and_ingested_twice(tmp_path, write):
    rows = [conn(n, port=40_000 + n) for n in range(10)]
    (tmp_path / "logs").mkdir()
    write(zeek("conn", rows[:7]), "logs/conn.1.log"), write(zeek("conn", rows[4:]), "logs/conn.log")
    table, account = ingested(tmp_path / "logs")
    assert (account["records"], account["rows"], account["skipped"]) == (13, 26, {})
    for given in (tmp_path / "logs", table, write(zeek("conn", rows[:7] + rows[4:]))):
        work = read_input(tmp_path, [given])
        assert len(work.read("log_rows")) == 20
        assert "Recorded twice: 3 of the log rows" in " ".join(work.warnings)


def test_rows_that_only_look_alike_are_all_judged(tmp_path, write):
    header, probe = "start,src_ip,src_port,dst_ip,dst_port,proto,packets,bytes\n", f"{START_S},{OUT},6,1,40\n"
    for files in (
        [write(header + probe * 3)],
        [write(header + probe * 2, "a"), write(header + probe, "b")],  # cut apart within one second
        [write(zeek("conn", [conn(0, back=(0, 0)) | {"uid": uid}]), uid) for uid in ("C1", "C2", "C3")],
    ):
        assert len(read_input(tmp_path, files).read("log_rows")) == 3


def test_a_packet_table_keeps_flags_names_and_copies_and_only_the_copies_are_left_out(tmp_path, write):
    packet = {"ts_us": START_US, "src_ip": DEVICE, "dst_ip": PEER, "sport": 1, "dport": 2, "proto": 6, "size": 60}
    more = {"tcp_flags": 18, "dns_answered_name": "a.example", "dns_addresses": [PEER, "2001:db8::1"]}
    more |= {"host_name": "lamp", "host_mac": "02:00:00:00:00:01"}
    log = write("".join(json.dumps(packet | more | {"is_copy": is_copy}) + "\n" for is_copy in (False, True)))
    table, account = ingested(log)
    assert account["packets"] == 2
    work = read_input(tmp_path, [table])
    assert work.read("input", list(more)).to_pylist() == [more]
    assert "Recorded twice: 1 of the packets" in " ".join(work.warnings)


def test_tcp_flags_are_read_in_every_spelling():
    spelt = pl.Series(["20", "0x0014", "...A.R..", "RST,ACK", "RA", "", "what", None])
    assert parse_flags(spelt).to_list() == [20] * 5 + [None] * 3


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def day_of_logs(as_json=False):
    lookup, web = conn(0, 2, peer="192.168.1.1", service=53, proto="udp", out=(3, 210), back=(3, 400)), conn(5)
    ends = [{key: row[key] for key in row if key.startswith("id.")} for row in (lookup, web)]
    asked = [("Cam.example", ["cdn.example", PEER, "2001:db8::7"]), ("'; DROP--.example", None), ("b.example", None)]
    dns = [
        {"ts": START_S + 0.25 * n, **ends[0], "proto": "udp", "trans_id": n, "query": query, "answers": answers}
        for n, (query, answers) in enumerate(asked)
    ]
    ssl = [{"ts": START_S + 5.05, **ends[1], "server_name": "api.example"}]
    dhcp = [{"ts": START_S + 9, "mac": "02:00:00:00:00:07", "host_name": "Cam", "assigned_addr": DEVICE}]
    logs = {"conn": [lookup, web], "dns": dns + dns[:1], "ssl": ssl, "dhcp": dhcp}
    return {f"day/{name}.log": zeek(name, rows, as_json) for name, rows in logs.items()}


@pytest.mark.parametrize("as_json", [False, True])
def test_the_logs_beside_a_conn_log_give_names_and_queries(tmp_path, write, as_json):
    litter = {"__MACOSX/day/._conn.log": b"\0\5\26\7" * 99, "day/.DS_Store": b"\0" * 99}
    archive = write(zipped(day_of_logs(as_json) | litter))
    work, progress, _ = judged(tmp_path, [archive], baseline=[archive])
    assert work.notes["input"]["records"] == 2 and not work.notes["input"]["warnings"]
    names, own = pl.concat(decided(work).sightings), halves(DEVICE)
    assert names.filter(pl.col("ts_us") >= 0).rows() == [
        (START_US, "dns", "cam.example", *own, 0, *halves(PEER)),
        (START_US, "dns", "cam.example", *own, 0, *halves("2001:db8::7")),
        (START_US + 5 * SECOND_US, "tls", "api.example", *own, 0, *halves(PEER)),
        (START_US + 9 * SECOND_US, "dhcp", "Cam", *own, 0x020000000007, 0, 0),
    ]
    assert names["ts_us"][0] == progress["start_us"][0] < 0
    assert progress["connection_id"].n_unique() == progress["is_opening"].sum() == 4
    queries = progress.filter(pl.col("start_us") >= 0).drop_nulls("dns_query")
    assert queries.select("dns_query", "sent_bytes").rows() == [
        ("Cam.example", 70),
        ("'; DROP--.example", 70),
        ("b.example", 70),
    ]


def encrypted(archive):
    flags_at = archive.index(b"PK\1\2") + 8
    return archive[:flags_at] + b"\1" + archive[flags_at + 1 :]


CONN = zeek("conn", [conn(0)])
BAD_INPUTS = {
    "together with its conn log": day_of_logs()["day/dns.log"],
    "spreadsheet": zipped({"[Content_Types].xml": "<Types/>", "xl/workbook.xml": "<workbook/>"}),
    "encrypted": encrypted(zipped({"conn.log": CONN})),
    "another method": zipped({"conn.log": CONN}, zipfile.ZIP_BZIP2),
    "holds no files": zipped({}),
    "cut-off zip": zipped({"conn.log": CONN})[:-30],
    "may be damaged": zipped({"conn.log": CONN}, zipfile.ZIP_STORED).replace(b"tcp", b"udp"),
    "Unpack it": zipped({"inner.zip": zipped({"conn.log": CONN})}),
    "expands to over": zipped({"conn.log": CONN + "\n" * 300_000}),
    "gz expands": zipped({f"{n}.gz": gzip.compress((CONN + "\n" * 150_000).encode()) for n in range(3)}),
}


@pytest.mark.parametrize("message", BAD_INPUTS)
def test_what_cannot_be_judged_says_why(write, monkeypatch, message):
    monkeypatch.setattr(archives, "FREE_BYTES", 200_000)
    monkeypatch.setattr(archives, "MAX_EXPANSION", 2)
    with pytest.raises(InputError, match=message):
        ingested(write(BAD_INPUTS[message]))


def test_a_pipe_keeps_what_the_format_decided(cli, monkeypatch):
    probes = [
        conn(n / 30, peer=f"203.0.{n // 200}.{1 + n % 200}", service=23, out=(1, 60), back=(1, 52)) for n in range(300)
    ]
    rows = [row | {"conn_state": "REJ", "history": "Sr"} for row in probes]
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(zeek("conn", rows + rows[:5]).encode())))
    assert cli.json("analyze", "-")["input"]["skipped"] == {"recorded twice": 5}
    [records] = cli.data.rglob("log_rows.parquet")
    assert pl.read_parquet(records).filter(is_caller=False)["carried"].to_list() == ["refusal"] * 300


@pytest.mark.parametrize("step", [1, -1], ids=["oldest first", "newest first"])
def test_the_order_of_rows_settles_the_hour_that_comes_twice(write, monkeypatch, step):
    moments = [datetime(2024, 10, 26, 23, 30, tzinfo=UTC) + timedelta(minutes=5 * n) for n in range(40)]
    moments[10], moments[13] = moments[13], moments[10]  # a long flow is logged late
    rows = [f"{moment.astimezone(ZoneInfo('Europe/Prague')):%F %T},{OUT},6,1,{n}\n" for n, moment in enumerate(moments)]
    monkeypatch.setattr(lines, "BLOCK_BYTES", 700)
    log = write("ts,sa,sp,da,dp,pr,ipkt,ibyt\n" + "".join(rows[::step]))
    table = pl.read_parquet(ingested(log, **{"input.timezone": "Europe/Prague"})[0])
    assert table.sort("bytes")["start_us"].to_list() == [int(moment.timestamp()) * SECOND_US for moment in moments]


@needs_shared
@pytest.mark.parametrize("form", ["argus", "argus-each-way", "nfdump", "nfstream", "suricata", "zeek"])
def test_one_scan_looks_the_same_in_every_log(tmp_path, form):
    connections = judged(tmp_path, list(TROUBLES.glob(f"one-scan-many-formats/scan.{form}.*"))).connections
    found = connections.group_by("device", "is_outbound", "is_answered").agg(pl.len(), pl.n_unique("peer"))
    assert sorted(found.rows()) == [("192.168.1.20", True, True, 110, 110), ("192.168.1.66", True, False, 300, 300)]


@needs_shared
def test_the_overlapping_logs_hold_1803_connections(tmp_path):
    assert len(judged(tmp_path, [TROUBLES / "overlapping-logs"]).connections) == 1803
