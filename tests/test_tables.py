"""Flow logs and tables, as their tools write them and as people and spreadsheets re-save them."""

import json

import polars as pl
import pytest

from nosgate.read import lines
from nosgate.settings.load import read_text

pytestmark = pytest.mark.quick  # `ingest` is the one fast command
START_US = 1_699_972_200_250_000  # 2023-11-14 14:30:00.25 UTC
FLOW = [
    (START_US, START_US + 1_500_000, "192.168.1.2", "198.51.100.7", 40_000, 443, 6, 10, 1200),
    (START_US, START_US + 1_500_000, "198.51.100.7", "192.168.1.2", 443, 40_000, 6, 8, 9000),
]
ZEEK = [
    "ts",
    "id.orig_h",
    "id.orig_p",
    "id.resp_h",
    "id.resp_p",
    "proto",
    "duration",
    "orig_pkts",
    "orig_ip_bytes",
    "resp_pkts",
    "resp_ip_bytes",
]
VALUES = ["1699972200.250000", "192.168.1.2", "40000", "198.51.100.7", "443", "tcp", "1.5", "10", "1200", "8", "9000"]


def table(separator=",", header=ZEEK, **changes):
    return f"{separator.join(header)}\n{separator.join((dict(zip(ZEEK, VALUES, strict=True)) | changes).values())}\n"


def eve(kind):
    flow = {"pkts_toserver": 10, "pkts_toclient": 8, "bytes_toserver": 1200, "bytes_toclient": 9000}
    flow |= {"start": "2023-11-14T16:30:00.250000+0200", "end": "2023-11-14T16:30:01.750000+0200"}
    ends = {"src_ip": "192.168.1.2", "src_port": 40_000, "dest_ip": "198.51.100.7", "dest_port": 443, "proto": "TCP"}
    return json.dumps({"timestamp": "2020-01-01T00:00:00.0+0000", "event_type": kind, **ends, "flow": flow}) + "\n"


def ecs(span, is_final=True):
    source = {"ip": "192.168.1.2", "port": 40_000, "packets": 10, "bytes": 1200}
    destination = {"ip": "198.51.100.7", "port": 443, "packets": 8, "bytes": 9000}
    times = {"@timestamp": "2023-11-14T14:31:00Z", "event": {"start": "2023-11-14T14:30:00.250Z", **span}}
    rest = {"network": {"transport": "tcp", "packets": 18, "bytes": 10_200}, "flow": {"final": is_final}}
    return json.dumps({**times, "source": source, "destination": destination, **rest}) + "\n"


SAME_FLOW = {
    "zeek": "#separator \\x09\n#unset_field\t-\n#fields\t"
    + table("\t").replace("\n", "\n#types\ttime\n", 1)
    + "#close\tx\n",
    "zeek json": json.dumps(
        dict(zip([name.replace(".", "_") for name in ZEEK], [1_699_972_200_250, *VALUES[1:]], strict=True))
    ),
    "eve": eve("alert") + eve("flow"),
    "nfdump 1.7.4": "ts,te,td,sa,da,sp,dp,pr,flg,ipkt,ibyt,opkt,obyt\n"
    "2023-11-14 14:30:00.25,2023-11-14 14:30:01,1.500,192.168.1.2,198.51.100.7,40000,443,TCP,.A..,10,1200,8,9000\n"
    "Summary\nflows,bytes,packets,avg_bps,avg_pps,avg_bpp\n1,10200,18,0,0,0\n",
    "nfdump 1.7.5": "firstSeen,duration,proto,srcAddr,srcPort,dstAddr,dstPort,packets,bytes,flows\n"
    "2023-11-14 14:30:00.250,1.500,6,192.168.1.2,40000,198.51.100.7,443,10,1200,1\n"
    "2023-11-14 14:30:00.250,1.500,6,198.51.100.7,443,192.168.1.2,40000,8,9000,1\n",
    "nfdump csv-fast": "cnt,af,firstSeen,lastSeen,proto,srcAddr,srcPort,dstAddr,dstPort,packets,bytes\n"
    "1,2,1699972200250,1699972201750,6,192.168.1.2,40000,198.51.100.7,443,10,1200\n"
    "2,2,1699972200250,1699972201750,6,198.51.100.7,443,192.168.1.2,40000,8,9000\n",
    "argus": "StartTime,Dur,Proto,SrcAddr,Sport,Dir,DstAddr,Dport,TotPkts,TotBytes,SrcBytes,SrcPkts\n"
    "2023/11/14 14:30:00.250000,1.5,tcp,192.168.1.2,0x9c40,  ->,198.51.100.7,443,18,10200,1200,10\n"
    "2023/11/14 14:30:00.250000,0,arp,192.168.1.2,,who,192.168.1.1,,1,60,60,1\n",
    "argus each way": "StartTime,Dur,Proto,SrcAddr,Sport,DstAddr,Dport,SrcPkts,DstPkts,SrcBytes,DstBytes\n"
    "1699972200.25,1.5,tcp,192.168.1.2,40000,198.51.100.7,443,10,8,1200,9000\n",
    "ecs from kibana": "@timestamp,event.duration,source.ip,source.port,destination.ip,destination.port,network.transport,"
    "source.packets,source.bytes,destination.packets,destination.bytes\n"
    '"Nov 14, 2023 @ 14:30:00.250","1,500,000,000",192.168.1.2,"40,000",198.51.100.7,443,tcp,10,"1,200",8,"9,000"\n',
    "ecs": ecs({"duration": 1}, is_final=False) + ecs({"duration": 1_500_000_000}),
    "ecs with an end, from a dump": f'{{"_index": "flows", "_source": {ecs({"end": "2023-11-14T14:30:01.750Z"})[:-1]}}}',
    "cicflowmeter": " Source IP, Source Port, Destination IP, Destination Port, Protocol, Timestamp, Flow Duration,"
    "Total Fwd Packets,Total Backward Packets,Total Length of Fwd Packets,Total Length of Bwd Packets,Flow Bytes/s\n"
    "192.168.1.2,40000,198.51.100.7,443,6,14/11/2023 02:30:00.25 PM,1500000,10,8,1200.0,9000.0,Infinity\n",
    "nfstream": "user_agent,src_ip,src_port,dst_ip,dst_port,protocol,bidirectional_first_seen_ms,bidirectional_last_seen_ms,"
    "src2dst_packets,src2dst_bytes,dst2src_packets,dst2src_bytes\n"
    '"a \\"b, c\\" d","192.168.1.2",40000,"198.51.100.7",443,6,1699972200250,1699972201750,10,1200,8,9000\n',
    "title and blank rows": "My export\n\n" + table().replace("\n", "\n,,,\n  \n") + ",".join(ZEEK),
    "upper case, spaces and CR": table(", ").upper().replace("\n", "\r"),
    "decimal commas": "sep=;\n" + table(";", ts="1.699.972.200,25", duration="1,500", orig_ip_bytes="1.200"),
    "thousands commas": table(ts='"1,699,972,200.25"', resp_ip_bytes='"9,000"', orig_pkts="10.0"),
    "exponents": table(ts="1.69997220025E+09", orig_ip_bytes="1.2e3"),
    "utf-16": table("\t").encode("utf-16"),
    "latin-1": ("Résumé\n" + table()).encode("latin-1"),
    **{
        ts: table(";", ts=ts)
        for ts in (
            "2023-11-14T14:30:00.25Z",
            "2023-11-14 09:30:00,250 -05:00",
            "11/14/23 2:30:00.25 pm",
            "14.11.2023 14:30:00.25",
            "Nov 14, 2023 14:30:00.250000000 UTC",
            "Tue, 14 November 2023 15:30:00.25 GMT+1",
            "1699972200250000000",
        )
    },
}


@pytest.fixture
def ingest(cli, tmp_path):
    def read(content, *settings, code=0):
        (tmp_path / "in.pcap").write_bytes(content if isinstance(content, bytes) else content.encode())
        arguments = [
            "ingest",
            tmp_path / "in.pcap",
            "-o",
            tmp_path / "out.parquet",
            *(f"--set={each}" for each in settings),
        ]
        if code:
            return cli(*arguments, code=code).err
        account = cli.json(*arguments)
        return [
            row[:9] if "end_us" in pl.read_parquet_schema(arguments[3]) else row[:7]
            for row in pl.read_parquet(arguments[3]).rows()
        ], account

    return read


@pytest.mark.parametrize("form", SAME_FLOW)
def test_the_same_flow_gives_the_same_rows(ingest, form):
    assert ingest(SAME_FLOW[form])[0] == FLOW


def test_a_time_without_a_zone_is_read_in_the_setting_and_never_the_machines(ingest, monkeypatch):
    monkeypatch.setenv("TZ", "Asia/Tokyo")
    for zone, hours in (("UTC", 0), ("Europe/Prague", 1), ("-03:00", -3)):
        rows, account = ingest(table(ts="2023-11-14 14:30:00.25"), f"input.timezone={zone}")
        assert rows[0][0] == START_US - hours * 3_600_000_000
        assert f"read as {zone}" in account["warnings"][0]


def test_day_and_month_are_settled_from_the_file_or_named(ingest, monkeypatch):
    open_date = table(ts="05/07/2023 10:00")
    assert "input.date_order" in ingest(open_date, code=2)
    assert ingest(open_date, "input.date_order=month-first")[0][0][0] == 1_683_453_600_000_000
    settled_late = open_date + open_date.partition("\n")[2] * 20 + table(ts="13/07/2023 10:00")
    assert ingest(settled_late)[0][0][0] == 1_688_551_200_000_000
    monkeypatch.setattr(lines, "BLOCK_BYTES", 300)
    assert ingest(settled_late)[0][0][0] == 1_688_551_200_000_000


def test_a_row_without_duration_or_packets_counts_and_icmp_has_no_ports(ingest):
    rows, _ = ingest(
        table(duration="-", proto="icmp", orig_pkts="0", orig_ip_bytes="0", resp_pkts="0", resp_ip_bytes="-")
    )
    assert rows == [(START_US, START_US, "192.168.1.2", "198.51.100.7", 0, 0, 1, 0, 0)]


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"ts": "#VALUE!"}, "unreadable time"),
        ({"ts": "2023-02-30 10:00"}, "unreadable time"),
        ({"id.resp_h": "example.org"}, "unreadable address"),
        ({"id.resp_p": "70000"}, "unreadable port"),
        ({"orig_pkts": "-3"}, "unreadable count"),
        ({"duration": "long"}, "unreadable duration"),
        ({"duration": "1,5"}, "more fields than the header has"),
    ],
)
def test_a_bad_row_is_counted_and_its_line_named(ingest, changes, reason):
    rows, account = ingest(table() + table(**changes).partition("\n")[2])
    assert (rows, account["records"], account["skipped"]) == (FLOW, 2, {reason: 1})
    assert "line 3" in account["warnings"][0]


def test_a_stray_quote_swallows_no_other_row(ingest):
    row = table().partition("\n")[2]
    _, account = ingest(table(header=[*ZEEK, "note"]) + row.replace("\n", ',"open\n') + row * 5)
    assert (account["records"], account["packets"]) == (7, 7 * 18)


@pytest.mark.parametrize("block_bytes", [120, 150, 170, 1 << 22])
def test_a_quoted_cell_may_span_lines_and_blocks(ingest, monkeypatch, block_bytes):
    monkeypatch.setattr(lines, "BLOCK_BYTES", block_bytes)
    row = '"a ""long""\nnote, in\nthree lines",' + table().partition("\n")[2]
    _, account = ingest(",".join(["note", *ZEEK]) + "\n" + row * 3)
    assert (account["records"], account["packets"], account["skipped"]) == (3, 3 * 18, {})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_text_reads_the_same_however_it_was_saved(ingest, tmp_path, monkeypatch, encoding):
    monkeypatch.setattr(lines, "_SAMPLE_BYTES", 48)  # which ends inside a character of UTF-8
    name = "Küüüüü’s ±5 €" if encoding == "cp1252" else "Küüüüü’s ЖTV 📺"
    text = f'host_name,ts,src,dst,size\n"ü abc{"ü" * 20}",1,10.0.0.1,10.0.0.2,60\n{name},2,10.0.0.1,10.0.0.2,60\n'
    ingest(text.replace("\n", "\r\n").encode(encoding))
    assert pl.read_parquet(tmp_path / "out.parquet")["host_name"].to_list() == ["ü abc" + "ü" * 20, name]
    assert read_text(tmp_path / "in.pcap") == text  # as settings and worlds are read


def test_tshark_fields_use_the_outer_header(ingest):
    text = (
        "frame.time_epoch\tframe.len\tip.src\tip.dst\tip.len\tip.proto\tipv6.src\tipv6.dst\tipv6.plen\tudp.srcport\tudp.dstport\n"
        "1.000001999\t90\t10.0.0.1,10.0.0.2\t10.0.0.2,10.0.0.9\t76,48\t1,17\t\t\t\t5000\t53\n"
        "2.000000000\t90\t\t\t\t\tfd00::1\tfd00::2\t36\t5000\t53\n"
        "3.000000000\t60\n"
    )
    rows, account = ingest(text)
    assert rows == [
        (1_000_001, "10.0.0.1", "10.0.0.2", 0, 0, 1, 76),
        (2_000_000, "fd00::1", "fd00::2", 5000, 53, 17, 76),
    ]
    assert account["skipped"] == {"not IP": 1}


def test_nfdumps_json_is_read_after_the_advised_conversion_also_where_ipv6_comes_late(ingest, monkeypatch):
    monkeypatch.setattr(lines, "BLOCK_BYTES", 700)
    common = {
        "first": "2023-11-14T14:30:00.250",
        "last": "2023-11-14T14:30:01.750",
        "proto": 6,
        "tcp_flags": "...AP.SF",
    }
    common |= {"src_port": 40_000, "dst_port": 443, "in_packets": 10, "in_bytes": 1200}
    records = [common | {"src4_addr": "192.168.1.2", "dst4_addr": "198.51.100.7"}]
    records += [records[0] | {"src_port": port} for port in range(50_000, 50_020)]
    records += [common | {"src6_addr": "fd00::2", "dst6_addr": "2001:db8::7"}]
    rows, account = ingest("".join(f"{json.dumps(record)}\n" for record in records))
    assert FLOW[0] in rows
    assert (*FLOW[0][:2], "fd00::2", "2001:db8::7", *FLOW[0][4:]) in rows
    assert account["records"] == 22


def test_other_column_names_can_be_mapped(ingest):
    text = "When,Sender,dst_ip,sport,dport,proto,size\n12.5,10.0.0.1,10.0.0.2,1,2,UDP,60\n"
    assert "has no times" in ingest(text, code=2)
    assert ingest(text, "input.columns=ts=When,src_ip=Sender")[0] == [
        (12_500_000, "10.0.0.1", "10.0.0.2", 1, 2, 17, 60)
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Dear reader,\nthis is prose, saved as conn.log.\n", "no header that nosgate knows"),
        (table(header=["when", *ZEEK[1:]]), "has no times (a column 'ts')"),
        ('[\n  {\n    "_index": "packets",\n    "_source": {\n      "layers": {}}}]', "tshark's JSON"),
        (eve("alert"), "1 skipped: not a flow event"),
        (",".join(ZEEK) + "\n", "0 records"),
        (table(ts="2023-11-14 14:30:00 IST"), "input.timezone"),
        (",".join(ZEEK) + "\n" + "x" * 9_000_000, "1 skipped: a line longer than any record"),
        ('{"a":' * 100_000, "not one record to a line"),
        (b"PAR1" + bytes(99), "damaged"),
    ],
    ids=range(9),
)
def test_what_cannot_be_read_says_what_is_missing(ingest, content, message):
    assert message in ingest(content, code=2)
