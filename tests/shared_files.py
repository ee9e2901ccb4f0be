"""The worked trace and the public samples lie beside the project, and are read in place."""

import json
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared, with the golden trace and samples, is absent")
WEEK = [
    SHARED / "samples/benign" / f"{name}-01.pcap" for name in ("blink-cam", "lockly-hub", "schlage-lock", "sifely-hub")
]


def sample(name):
    return next((SHARED / "samples").glob(f"*/{name}"))


def manifest_entries():
    return [entry for path in sorted(SHARED.glob("samples/*/manifest.json")) for entry in json.loads(path.read_text())]
