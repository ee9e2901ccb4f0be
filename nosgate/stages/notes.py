"""What a stage notes for those below it, beside its tables. Its manifest keeps these, as JSON."""

from typing import Any, TypedDict

from nosgate.store.files import Document


class Notes(TypedDict, total=False):
    # Of the traffic
    first_window: int
    end_window: int
    link_bps: list[float]  # by clique
    packet_rows: int  # of the trace that is replayed
    # Of a paper's world
    is_dense: bool  # every flow is live in every window
    dense_flows: int
    spectral_radius: float
    same_until_window: int  # its two traces
    # Of a capture's input
    is_log: bool
    input: Document  # as `ingest --json` prints it
    baseline: Document
    records: int  # all that were read
    left_out: dict[str, int]  # of those, by reason
    analysed: dict[str, int]  # the `packets` and `bytes` that are left, with the baseline's
    span_us: tuple[int, int]
    stretches_us: list[tuple[int, int]]  # of that span, between its gaps
    file_spans_us: list[tuple[int, int]]
    baseline_first_window: int
    assumed_links: list[str]
    # Of the engine
    verdict: dict[str, str]
    local_networks: list[str]
    suppressed_alerts: int
    burn_in_end_us: int
    extents: Document  # these two are those of its `Chronicle`
    preludes: list[Any]
    incident_devices: list[str | None]
    # Of the paper's chain
    contract: str
    is_calibrated: bool
    buffer_ms: float | None


def notes_of(run: Document) -> Notes:
    """Those of all its stages."""
    notes = Notes()
    for manifest in run["stages"].values():
        notes |= manifest["notes"]
    return notes
