"""Traffic for the tests of sites, and a receiver of notifications on loopback."""

import contextlib
import http.server
import json
import subprocess
import threading
import time

from crafted import T0_US, Packet, chatter, flood, pcap
from crafted_logs import DEVICE, START_S, conn, zeek
from hurried import HURRIED

SECOND, HOUR, DAY = 10**6, 3600 * 10**6, 86_400 * 10**6
A, B, C = (f"192.168.1.{host}" for host in (10, 11, 12))
PCAP_HEADER_BYTES = 24
HOSTILE = "=</script><img/src=x/onerror=alert(1)>\"'${x}`y`"
SHORT = "--set=calibration.burn_in=65m"


def scan(start_us, device=A, hosts=120, pause_s=0.5, net="203.0.113"):
    return [
        Packet(start_us + int(at * pause_s * SECOND), device, f"{net}.{at + 1}", 39_999, 2323, 6, b"")
        for at in range(hosts)
    ]


def at(hours):
    return T0_US + int(hours * HOUR)


def home(hours, *attacks, start_h=0, rate=0.02):
    quiet = chatter(int(hours * 3600), seed=abs(int(start_h)), start_us=at(start_h), rate=rate)
    return sorted(quiet + [packet for attack in attacks for packet in attack])


def between(packets, from_h, to_h):
    return [packet for packet in packets if at(from_h) <= packet.ts_us < at(to_h)]


def write(path, packets):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(pcap(packets))
    return path


def week():
    """One scan and one flood run across midnight, and a scan comes back within its alert."""
    attacks = scan(at(48) - 20 * SECOND), flood(at(72) - 2 * SECOND, 4, B), scan(at(100), C), scan(at(101), C)
    return home(168, *attacks, scan(at(168) - 30 * SECOND, B, 60), rate=0.01)


def hostile_logs(folder):
    """A device that calls itself and its server by names with markup, and then scans."""
    calls = [conn(at_s, port=2000 + at_s // 60) for at_s in range(0, 7200, 60)]
    probes = [conn(7200 + n / 4, 0, peer=f"203.0.113.{n}", service=23, out=(1, 40), back=(0, 0)) for n in range(1, 200)]
    keys = ("ts", "uid", "id.orig_h", "id.orig_p", "id.resp_h", "id.resp_p")
    hellos = [{key: call[key] for key in keys} | {"server_name": f"{HOSTILE}{'x' * 150}.example"} for call in calls]
    lease = {"ts": START_S + 1, "uids": "C1", "client_addr": DEVICE, "mac": "02:00:00:00:00:07", "host_name": HOSTILE}
    folder.mkdir()
    for name, rows in {"conn": calls + probes, "ssl": hellos, "dhcp": [lease]}.items():
        (folder / f"{name}.log").write_text(zeek(name, rows))
    return folder


def told(rows):
    """What must not depend on how the traffic was given."""
    fields = ("start_us", "end_us", "device", "kind", "began_us", "last_us", "reason", "first_reason")
    return sorted(tuple(row[field] for field in fields) for row in rows)


def alerts(cli, site="home"):
    return cli.rows(f"FROM site.alerts WHERE site = '{site}' ORDER BY alert_id")


def add(cli, path, packets, *flags, site="home", code=0):
    cli("analyze", write(path, packets), "--site", site, "--json", *flags, code=code)
    return json.loads(cli.out or "null")


@contextlib.contextmanager
def watching(data, *flags):
    """`watch` on the site `home`, reading what is written to its standard input."""
    command = [*HURRIED, "watch", "-", "--site", "home", "--data", data, *flags]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            yield process
            process.stdin.close()
            process.wait()
        finally:
            process.kill()


class Hook(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.is_awake.wait()
        self.server.messages.append(body)
        self.answer()

    def do_GET(self):
        self.server.beats.append(self.path)
        self.answer()

    def answer(self):
        with contextlib.suppress(OSError):
            while self.server.drips.is_set():
                self.wfile.write(b"H")
                time.sleep(0.5)
            self.send_response(200)
            self.end_headers()

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def webhook(port=0):
    """Its URLs hold the word `secret`. It hangs while `is_awake` is cleared, and never ends an answer while `drips` is set."""
    with http.server.ThreadingHTTPServer(("127.0.0.1", port), Hook) as server:
        server.messages, server.is_awake = [], threading.Event()
        server.beats, server.drips = [], threading.Event()
        server.url = hook_url(server.server_port)
        server.heartbeat_url = f"http://127.0.0.1:{server.server_port}/secret-beat"
        server.is_awake.set()
        threading.Thread(target=server.serve_forever, kwargs={"poll_interval": 0.01}, daemon=True).start()
        try:
            yield server
        finally:
            server.is_awake.set()
            server.drips.clear()
            server.shutdown()


def hook_url(port):
    return f"json://owner:secret-word@127.0.0.1:{port}/secret-path"
