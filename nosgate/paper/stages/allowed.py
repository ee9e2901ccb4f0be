"""Whom `network.allow` spares in a stored trace."""

from nosgate.engine.identity.allowance import ALLOWANCE_COLUMNS, Allowance
from nosgate.stages.stage import Work


def allowance_of(work: Work) -> Allowance:
    allowance = Allowance(work.settings.network.allow)
    # Called even if nothing is allowed, because the call records these columns as inputs of the stage.
    chunks = work.chunks("flows", ALLOWANCE_COLUMNS)
    for flows in () if allowance.is_empty else chunks:
        allowance.note(flows)
    return allowance
