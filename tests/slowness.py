"""Which tests `--quick` leaves out: those that run the pipeline, start a process or a browser, or need the samples.

It looks at a test's code, and at that of the fixtures and helpers that it names, so a new test needs no mark. Mark
one `slow` if it only computes for long, or `quick` to keep it in.
"""

import dis
import functools
import inspect
from pathlib import Path
from types import CodeType

from shared_files import needs_shared

TESTS = Path(__file__).parent
# A test is slow if it uses anything of these modules, or of the modules inside them.
SLOW_MODULES = (
    "benchmarks",
    "browsing",
    "dagster",
    "multiprocessing",
    "nosgate.cli.main",
    "nosgate.commands",
    "nosgate.pipelines",
    "playwright",
    "processes",
    "subprocess",
)
RUNS_THE_PIPELINE = {"analyze", "run"}  # as commands, and as functions of `nosgate`


def is_slow(item):
    if item.get_closest_marker("slow") or item.get_closest_marker("quick"):
        return bool(item.get_closest_marker("slow"))
    if "tiny_data" in item.fixturenames or needs_shared.mark in item.iter_markers():
        return True
    fixtures = [vars(item.module).get(name) for name in item.fixturenames]
    modules, words = _used_by([item.function, *fixtures])
    if "cli" in item.fixturenames and ("ingest" not in words or words & {"watch", *RUNS_THE_PIPELINE}):
        return True  # of the commands, only `ingest` is fast
    if "nosgate" in modules and words & RUNS_THE_PIPELINE:
        return True
    return any(f"{module}.".startswith(f"{slow}.") for module in modules for slow in SLOW_MODULES)


def _used_by(functions):
    """The modules that these functions use, and the names and strings in them, also through the tests' helpers."""
    modules, words, seen, waiting = set(), set(), set(), list(functions)
    while waiting:
        value = waiting.pop()
        value = inspect.unwrap(value) if callable(value) else value
        if id(value) in seen:
            continue
        seen.add(id(value))
        if inspect.ismodule(value):
            modules.add(value.__name__)
        elif inspect.isclass(value) or inspect.isfunction(value):
            modules.add(value.__module__)
        if inspect.isclass(value) and _is_in_tests(inspect.getmodule(value)):
            waiting += vars(value).values()
        elif hasattr(value, "hypothesis") and inspect.isfunction(value):
            waiting.append(value.hypothesis.inner_test)
        elif inspect.isfunction(value) and _is_in_tests(inspect.getmodule(value)):
            modules |= _imported_in(value.__code__)
            words |= (own := _words_in(value.__code__))
            waiting += [value.__globals__[word] for word in own if word in value.__globals__]
    return modules, words


def _is_in_tests(module):
    return Path(getattr(module, "__file__", None) or "").is_relative_to(TESTS)


@functools.cache
def _imported_in(code):
    return {step.argval for step in dis.get_instructions(code) if step.opname == "IMPORT_NAME"}


@functools.cache
def _words_in(code):
    strings = (constant for constant in code.co_consts if isinstance(constant, str))
    nested = (_words_in(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return frozenset(code.co_names).union(strings, *nested)
