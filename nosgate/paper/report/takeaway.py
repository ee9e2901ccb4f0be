"""What runs of worlds show, in a few plain sentences."""

import statistics
from collections.abc import Sequence

from nosgate.basics.units import counted
from nosgate.paper.detectors import acting_quantile
from nosgate.store.files import Document

_NO_CHANGE_MS = 0.05  # it would print as 0.0


def what_runs_show(summaries: Sequence[Document], are_fitted: bool) -> str:
    """Of the first detector, over the runs that have it first."""
    name = summaries[0]["settings"]["detectors"][0]
    runs = [run for run in summaries if run["settings"]["detectors"][0] == name]
    sentences = [_on_detection(runs, name), _on_delay(runs, name), _on_loss(runs, name)]
    if are_fitted:
        sentences.append(
            f"{'This world was' if len({run['world'] for run in runs}) == 1 else 'These worlds were'} fitted to the paper "
            "and single runs vary, so see `nosgate reproduce` for which of its claims hold, and where."
        )
    return " ".join(filter(None, sentences))


def _on_detection(runs: Sequence[Document], name: str) -> str:
    rows = [
        row
        for run in runs
        for row in run["detection_metrics"]
        if (row["detector"], row["quantile"]) == (name, acting_quantile(name, run["settings"]["calibration.quantile"]))
    ]
    attacks = sum(row["incidents"] for row in rows)
    if not attacks:
        return f"There was no attack for {name} to find."
    found, by_luck = (
        round(sum((row[column] or 0) * row["incidents"] for row in rows)) for column in ("recall", "placebo_recall")
    )
    return (
        f"{name} noticed {found} of {counted(attacks, 'attack')}. With the attacks taken out, it raised an alarm in "
        f"{by_luck or 'none'} of those periods."
    )


def _on_delay(runs: Sequence[Document], name: str) -> str:
    tails_ms = [{(row["gating"], row["population"]): row["p999_ms"] for row in run["queue_metrics"]} for run in runs]
    if any(None in own.values() for own in tails_ms):
        return ""

    def change(gating: str, population: str) -> str:
        change_ms = statistics.fmean(own[gating, population] - own["none", population] for own in tails_ms)
        if abs(change_ms) < _NO_CHANGE_MS:
            return "the same"
        return f"{abs(change_ms):,.1f} ms {'shorter' if change_ms < 0 else 'longer'}"

    return (
        f"With its gates, the longest waits (p99.9) were {change(name, 'collateral')} for benign packets and "
        f"{change(name, 'all')} for all packets{', on average' * (len(runs) > 1)}; with perfect gates they were "
        f"{change('oracle', 'collateral')} and {change('oracle', 'all')}."
    )


def _on_loss(runs: Sequence[Document], name: str) -> str:
    """A queue can shorten its delays by dropping more."""
    if not any(row["loss_rate"] for run in runs for row in run["queue_metrics"]):
        return ""
    benign = [row for run in runs for row in run["queue_metrics"] if row["population"] == "collateral"]
    gated, ungated = (
        statistics.fmean(row["loss_rate"] or 0 for row in benign if row["gating"] == each) for each in (name, "none")
    )
    return f"Those are the packets that were sent: {gated:.2%} of benign ones were dropped, against {ungated:.2%} with no gates."
