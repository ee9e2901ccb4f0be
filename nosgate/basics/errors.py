"""Failures that a user can act on. Each message names the cause and the fix."""

import difflib
from collections.abc import Iterable
from typing import Any


class NosgateError(Exception):
    """The base of every error that nosgate raises on purpose."""


class InputError(NosgateError):
    """Bad input or settings. The command line exits with 2."""


class CheckError(NosgateError):
    """A data check or an audit failed. The command line exits with 1."""


def unknown(what: str, name: str, choices: Iterable[str]) -> InputError:
    """The error for a name that does not exist, with the nearest one that does."""
    known = list(choices)
    message = f"Unknown {what} {name!r}."
    for nearest in difflib.get_close_matches(name.lower(), known, n=1, cutoff=0.0):
        message += f" The nearest is {nearest!r}."
    if 1 < len(known) <= 20:
        message += f" Choose from: {', '.join(known)}."
    return InputError(message)


class FailedChecks(CheckError):
    def __init__(self, subject: str, checks: list[dict[str, Any]], afterword: str = "") -> None:
        self.checks = checks
        failed = (f"{each['table']}: {each['fact']} = {each['observed']:g}" for each in checks if not each["passed"])
        super().__init__(f"{subject} failed. {'; '.join(failed)}. {afterword}".strip())
