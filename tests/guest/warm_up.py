"""Use what the guest's tests use, so that it is compiled before the guest boots."""

import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

sys.path.append(str(Path(__file__).parent.parent))
from crafted import T0_US, chatter, flood, pcap

with tempfile.TemporaryDirectory() as data:
    traffic = pcap(sorted(chatter(100) + flood(T0_US + 60 * 10**6, 20, rate=900)))
    watch = [sys.executable, "-m", "nosgate", "watch", "-", "--site=home", f"--data={data}"]
    subprocess.run(watch, input=traffic, check=True, capture_output=True)
pytest.main(["--collect-only", "--noconftest", str(Path(__file__).with_name("on_debian.py"))])
