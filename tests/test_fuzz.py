import os
import subprocess
import sys
from pathlib import Path


def test_no_mutated_file_crashes_hangs_or_reads_outside_its_buffer():
    command = [sys.executable, Path(__file__).with_name("fuzz.py"), "2500"]
    done = subprocess.run(command, env=os.environ | {"NUMBA_BOUNDSCHECK": "1"}, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert 500 < int(done.stdout.split()[0]) < 2500
