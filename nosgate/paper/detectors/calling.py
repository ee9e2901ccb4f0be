"""Call a detector, which may be anyone's code."""

import contextlib
import traceback
from collections.abc import Iterator

from nosgate.basics.errors import InputError, NosgateError
from nosgate.paper.detectors.base import Batch, Detector, checked_scores
from nosgate.paper.detectors.gating import Scored
from nosgate.settings.plug_ins import is_plug_in


def scored(name: str, detector: Detector, batch: Batch) -> Scored:
    with blame(name):
        score = checked_scores(name, detector.score(batch), batch)
    return batch._scored(name, score)


@contextlib.contextmanager
def blame(name: str) -> Iterator[None]:
    """Report a plug-in's exception as its own, with the line that raised it."""
    try:
        yield
    except Exception as error:
        if not is_plug_in(name) or isinstance(error, NosgateError | OSError):
            raise
        frame = traceback.extract_tb(error.__traceback__)[-1]
        raise InputError(f"The detector {name!r} raised {error!r} at {frame.filename}, line {frame.lineno}.") from error
