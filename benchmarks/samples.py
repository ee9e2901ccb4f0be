"""Public captures that lie beside the project. The benchmarks that need them are left out where they are absent."""

from pathlib import Path

SAMPLES = Path(__file__).resolve().parents[2] / "shared" / "samples"
WEEK_DEVICES = {
    "blink-cam": "192.168.1.129",
    "lockly-hub": "192.168.1.128",
    "schlage-lock": "192.168.1.122",
    "sifely-hub": "192.168.1.127",
}
WEEK = [SAMPLES / "benign" / f"{name}-01.pcap" for name in WEEK_DEVICES]
COMPUTERS = {
    "ctu-normal-40-day1": "147.32.81.167",
    "ctu-normal-43-day1": "147.32.83.165",
    "ctu-ubuntu-2023-02-20": "192.168.1.109",
}
