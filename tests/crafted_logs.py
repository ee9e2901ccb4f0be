"""Zeek logs, written from dictionaries."""

import json

DEVICE, PEER, START_S = "192.168.1.7", "198.51.100.7", 1_700_000_000


def conn(
    at_s, duration_s=0.1, device=DEVICE, peer=PEER, port=50_000, service=443, proto="tcp", out=(5, 500), back=(3, 700)
):
    """A row of a conn log. `out` and `back` are packets and bytes."""
    ends = {"id.orig_h": device, "id.orig_p": port, "id.resp_h": peer, "id.resp_p": service, "proto": proto}
    counts = dict(zip(("orig_pkts", "orig_ip_bytes", "resp_pkts", "resp_ip_bytes"), (*out, *back), strict=True))
    state = {"conn_state": "SF" if back[0] else "S0", "history": None}
    return {"ts": round(START_S + at_s, 6), "uid": f"C{at_s}", **ends, "duration": duration_s, **state, **counts}


def zeek(path, rows, as_json=False):
    if as_json:
        return "".join(json.dumps({key: row[key] for key in row if row[key] is not None}) + "\n" for row in rows)
    lines = [["#separator \\x09"], ["#path", path], ["#fields", *rows[0]], *(map(_cell, row.values()) for row in rows)]
    return "".join("\t".join(cells) + "\n" for cells in lines)


def _cell(value):
    return "-" if value is None else ",".join(value) if isinstance(value, list) else str(value)
