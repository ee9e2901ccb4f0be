import math
import re
from pathlib import Path

import polars as pl
import pytest

from nosgate.paper.detectors import learned
from nosgate.paper.report.intervals import Estimate, mean, paired_p, share, verdict
from nosgate.paper.study import evasion, gate_map, sweep
from nosgate.paper.study.ablations import LITERAL_RULE


@pytest.fixture(autouse=True)
def small_studies(monkeypatch):
    # The second point is the budget of the incidents of tiny-paper.
    points = [("bursts", 1.5, 1e-4, 1), ("bursts", 3.0, 0.1, 0.01), ("single", 1.1, 0.01, 1)]
    monkeypatch.setattr(sweep, "POINTS", points)
    monkeypatch.setattr(evasion, "TRIALS", 6)
    monkeypatch.setattr(evasion, "SCALES", (1.0, 20.0))
    monkeypatch.setattr(gate_map, "LOAD_FACTORS", (1.5, 3.0))
    monkeypatch.setattr(gate_map, "WEIGHTS", (0.25, 0.5))
    monkeypatch.setattr(gate_map, "QUARANTINES_S", (1.0, 30.0))
    monkeypatch.setattr(learned, "MOST_SAMPLES", 4000)


def test_the_quick_report_is_whole_and_its_studies_agree_with_the_stored_run(cli):
    result = cli.json("reproduce", "--quick", "--workers", 1)
    assert {name: (own["incidents"], len(own["claims"])) for name, own in result["families"].items()} == {
        "paper": (4, 19),
        "home": (6, 19),
    }
    assert set(pl.read_csv(Path(result["report"]).with_name("incidents.csv"))["world"]) == {"tiny"}
    assert result["claims"] == result["families"]["home"]["claims"]
    report = Path(result["report"])
    html = report.read_text()
    assert (html.count("data:image/png"), re.findall(r'(?:src|href)="(?!data:|https://doi.org/)', html)) == (11, [])
    assert all(text in html for text in ("tiny-household", "not that it is typical", "Every departure"))

    # The map's point at the world's own settings is the stored run.
    first_run = "world = 'tiny-paper' AND seed = 0"
    tail_ms = {
        (row["gating"], row["population"]): row["p999_ms"] for row in cli.rows(f"FROM queue_metrics WHERE {first_run}")
    }
    mapped = pl.read_csv(report.with_name("paper_gate_map.csv")).filter(
        world="tiny-paper", seed=0, load_factor=3, weight=0.5
    )
    own = mapped.filter(pl.col("quarantine_s").fill_null(30) == 30)
    assert {row["gating"]: (row["p999_change_ms"], row["collateral_change_ms"]) for row in own.to_dicts()} == {
        name: pytest.approx([tail_ms[name, each] - tail_ms["none", each] for each in ("all", "collateral")])
        for name in ("oracle", "nos")
    }

    # What is found on seed 0 is tried on seed 1, where twenty times its extra load gets caught or breaks a budget.
    search, check = (pl.read_csv(report.with_name(f"evasion_{name}.csv")) for name in ("search", "check"))
    assert (set(search["seed"]), set(check["seed"])) == ({0}, {1})
    [best] = search.filter("is_best", detector="nos")["extra_share"]
    [checked] = (point for point in result["evasion"] if (point["detector"], point["scale"]) == ("nos", 1))
    assert checked["extra_share"] == pytest.approx(best, abs=0.05)
    assert (
        check.filter(detector="nos", scale=20)
        .select(pl.col("is_gated") | pl.col("unmet").is_not_null())
        .to_series()
        .all()
    )

    stored = {
        row["detector"]: row for row in cli.rows(f"FROM detection_metrics WHERE {first_run} AND quantile = 0.999")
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
        own = f"{first_run} AND trace = 'attack' AND quantile = 0.999 AND incident_id = 0 AND detector = '{row['detector']}'"
        [found] = cli.rows(f"FROM worlds.detections WHERE {own}")
        assert (row["is_alarmed"], row["is_gated"]) == (found["ttd_s"] is not None, found["first_gate_us"] is not None)

    assert "built and checked" not in cli("reproduce", "--quick", "--workers", 1).err


def test_a_users_own_world_is_judged_with_its_own_settings_and_one_without_attacks_is_refused(
    cli, tmp_path, monkeypatch
):
    # The test above has the studies in full.
    monkeypatch.setattr("nosgate.paper.study.ablations.ABLATIONS", ())
    monkeypatch.setattr(evasion, "TRIALS", 1)
    (tmp_path / "mine.toml").write_text(
        'extends = "tiny-paper"\nsettings.gate.weight = 0.25\nsettings.tinygru.epochs = 1\n'
    )
    assert (
        "The own family: 2 incidents in 1 run"
        in cli("reproduce", "--world", tmp_path / "mine.toml", "--seeds", 1, "--workers", 1).out
    )
    assert "ω₋ = 0.25, T_g = 30 s" in (cli.data / "reports/reproduce-own/report.html").read_text()
    assert cli.rows("SELECT DISTINCT world FROM flows") == [{"world": "mine"}]
    assert "with incidents" in cli("reproduce", "--world", "surprises", code=2).err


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
