import math
import re
from pathlib import Path

import polars as pl
import pytest

from nosgate.report.intervals import Estimate, mean, paired_p, share, verdict
from nosgate.study import sweep
from nosgate.study.ablations import LITERAL_RULE


def test_the_quick_report_is_whole_and_its_studies_agree_with_the_stored_run(cli, monkeypatch):
    # The second point is the budget of tiny's first incident.
    monkeypatch.setattr(
        sweep, "POINTS", [("bursts", 1.5, 1e-4, 1), ("bursts", 3.0, 0.25, 0.5), ("single", 1.1, 0.01, 1)]
    )
    result = cli.json("reproduce", "--quick", "--seeds", 1, "--workers", 1)
    assert (result["incidents"], len(result["claims"])) == (3, 15)
    report = Path(result["report"])
    html = report.read_text()
    assert (html.count("data:image/png"), re.findall(r'(?:src|href)="(?!data:)', html)) == (5, [])
    assert "tiny-household" in html

    stored = {
        row["detector"]: row
        for row in cli.rows("FROM worlds.detection_metrics WHERE world = 'tiny' AND quantile = 0.999")
    }
    ablations = {row["variant"]: row for row in pl.read_csv(report.with_name("ablations.csv")).to_dicts()}
    assert ablations["the defaults"]["false_positive_rate"] == pytest.approx(stored["nos"]["false_positive_rate"])
    assert ablations["the defaults"]["false_gates_per_device_day"] == pytest.approx(
        stored["nos"]["false_gates_per_device_day"]
    )
    assert ablations[LITERAL_RULE]["false_positive_rate"] > 0.1
    assert ablations["nos.v_max = 3.0"]["alarmed"] == 0

    swept = pl.read_csv(report.with_name("sweep.csv"))
    assert set(swept.filter(load_factor=1.5)["unmet"]) == {"epsilon_s"}
    for row in swept.filter(load_factor=3.0, incident_id=0).to_dicts():
        own = f"world = 'tiny' AND trace = 'attack' AND quantile = 0.999 AND incident_id = 0 AND detector = '{row['detector']}'"
        [found] = cli.rows(f"FROM worlds.detections WHERE {own}")
        assert (row["is_alarmed"], row["is_gated"]) == (found["ttd_s"] is not None, found["first_gate_us"] is not None)

    assert "built and checked" not in cli("reproduce", "--quick", "--seeds", 1, "--workers", 1).err


def test_intervals_and_the_paired_test_have_their_textbook_values():
    assert share(20, 21) == pytest.approx((0.952, 0.773, 0.992), abs=1e-3)
    assert mean([1, 2, 3, None]) == pytest.approx((2, 2 - 4.303 / math.sqrt(3), 2 + 4.303 / math.sqrt(3)), abs=1e-3)
    assert (paired_p(5, 1), paired_p(0, 0)) == (pytest.approx(14 / 64), 1)


@pytest.mark.parametrize(
    ("ours", "expected"),
    [((-4, -2), "holds"), ((-9, -5), "holds"), ((-4, 1), "cannot tell"), ((-1, -0.5), "does not hold")],
)
def test_a_verdict_on_a_claimed_fall_of_three(ours, expected):
    assert verdict(Estimate(0, *ours), -3, 0, side=-1) == expected
