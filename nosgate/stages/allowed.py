"""Whom `network.allow` spares in a stored trace."""

from nosgate.stages.stage import Work
from nosgate.tracking.allowance import ALLOWANCE_COLUMNS, Allowance


def allowance_of(work: Work) -> Allowance:
    allowance = Allowance(work.settings.network.allow)
    chunks = work.chunks("flows", ALLOWANCE_COLUMNS)  # asked for in any case, so that lineage names them
    for flows in () if allowance.is_empty else chunks:
        allowance.note(flows)
    return allowance
