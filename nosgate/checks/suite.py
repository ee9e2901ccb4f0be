"""Have a stage's facts validated. Great Expectations takes seconds to load, so it does that beside the first stage."""

import atexit
import functools
import json
import subprocess
import sys
import time
from pathlib import Path

from nosgate.basics.errors import CheckError
from nosgate.checks.facts import facts_of
from nosgate.stages.stage import Fact, Stage, Work
from nosgate.store.files import Document

_SCRIPT = Path(__file__).with_name("expectations.py")


@functools.cache
def validator() -> subprocess.Popen[str]:
    """Started on first use, and kept."""
    command = [sys.executable, "-P", str(_SCRIPT)]
    process = subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    )
    atexit.register(process.communicate)
    return process


def validate(name: str, facts: list[Fact]) -> list[Document]:
    process = validator()
    assert process.stdin and process.stdout
    try:
        rows = [(f"{fact.table}: {fact.fact}", fact.observed, fact.low, fact.high) for fact in facts]
        print(json.dumps([name, rows]), file=process.stdin, flush=True)
        verdicts = json.loads(process.stdout.readline())
    except BaseException as error:  # after Ctrl-C, too, its answers would be out of step
        process.kill()
        validator.cache_clear()
        if isinstance(error, OSError | ValueError):
            raise CheckError(
                f"Great Expectations stopped, so {name!r} is unchecked. To see why, run: python {_SCRIPT}"
            ) from None
        raise
    return [{**fact._asdict(), "passed": passed} for fact, passed in zip(facts, verdicts, strict=True)]


def check_stage(stage: Stage, work: Work) -> list[Document]:
    started = time.perf_counter()
    facts = facts_of(stage, work)
    work.timings["queries of the checks, s"] = round(time.perf_counter() - started, 3)
    return validate(stage.name, facts)
