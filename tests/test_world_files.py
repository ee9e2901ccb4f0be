"""World files that extend others and carry settings, and the two families that ship."""

import hashlib
import re
from pathlib import Path

import pytest

from nosgate.basics.errors import InputError
from nosgate.paper.worlds.catalogue import HOME_FAMILY, PAPER_FAMILY, find_world, keep_world, shipped_world, world_files
from nosgate.paper.worlds.spec import parse_world
from nosgate.stages.sources import world_plan


def spec_of(world):
    return parse_world(world.traffic, world.name)


def test_tables_merge_lists_are_replaced_and_the_kept_copy_needs_no_other_file(tmp_path):
    (tmp_path / "below").mkdir()
    (tmp_path / "below/base.toml").write_text(
        'extends = "tiny"\nincidents = []\n[settings]\n"gate.k" = 2\ngate.m = 6\n'
    )
    (tmp_path / "mine.toml").write_text(
        'extends = "below/base.toml"\nclasses.tv.stream.rate_pps = 3\n[settings.gate]\nk = 4\n'
    )
    world, tiny = find_world(tmp_path, str(tmp_path / "mine.toml")), spec_of(shipped_world("tiny"))
    assert (world.settings, spec_of(world).incidents) == ({"gate.k": 4, "gate.m": 6}, [])
    assert spec_of(world).classes["tv"] == tiny.classes["tv"] | {
        "stream": tiny.classes["tv"]["stream"].model_copy(update={"rate_pps": 3})
    }
    keep_world(tmp_path / "data", world)
    (tmp_path / "below/base.toml").unlink()
    assert find_world(tmp_path / "data", "mine").is_same_as(world)


def test_the_users_settings_win_over_the_worlds_even_when_they_are_the_defaults(tmp_path):
    def gate(given):
        return world_plan(tmp_path, shipped_world("paper-1"), 0, given).settings.gate

    assert (gate({}).weight, gate({}).quarantine_s) == (0.5, 30)
    assert (gate({"gate.weight": "0.0625"}).weight, gate({"gate.weight": "0.0625"}).quarantine_s) == (1 / 16, 30)


def test_a_run_says_what_it_shows_and_an_edit_to_what_it_extends_makes_it_stale(cli, tmp_path):
    folder = cli.data / "world-files"
    folder.mkdir(parents=True)
    (folder / "base.toml").write_text('extends = "tiny-paper"\n')
    (folder / "mine.toml").write_text('extends = "base"\n')
    last = " ".join(cli("run", "--world", "mine").out.split("\n\n")[-1].split())
    assert "Changed settings: gate.quarantine_s=30 gate.weight=0.5" in cli.out
    tail_ms = {row["gating"]: row["p999_ms"] for row in cli.rows("FROM queue_metrics WHERE population = 'collateral'")}
    assert last.startswith("nos noticed 2 of 2 attacks")
    assert f"{tail_ms['none'] - tail_ms['nos']:.1f} ms shorter for benign packets" in last
    cli("audit", "mine")
    (folder / "base.toml").write_text('extends = "tiny-paper"\nsettings.gate.weight = 0.25\n')
    assert "mine.toml has changed" in cli("audit", "mine", code=1).err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('extends = "hom-3"', "nearest is 'home-3'"),
        ('extends = "absent.toml"', "No such file"),
        ('extends = "w.toml"', "in a circle: w.toml extends w.toml"),
        ('extends = "w"', 'write "w.toml"'),
        ('extends = "tiny"\n[gate]\nk = 4', "Move it under"),
        ('[settings]\nextends = "tiny"', "key of a world file"),
        ("extends = 3", "extends = 3"),
        ('extends = "home-base"', "devices: Field required"),
        ('extends = "tiny"\nsettings = 3', "settings = 3"),
        ('extends = "tiny"\nsettings.gate.wieght = 1', "w.toml: Unknown setting 'gate.wieght'. The nearest is"),
        ('extends = "tiny"\nsettings.gate.weight = 2', "gate.weight = 2"),
    ],
)
def test_a_bad_parent_or_setting_is_explained(tmp_path, text, message):
    (tmp_path / "w.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        find_world(tmp_path, str(tmp_path / "w.toml"))


@pytest.mark.parametrize("name", ["paper-1", "tiny-paper", "home-1"])
def test_a_file_with_a_shipped_id_is_refused_unless_it_is_that_world(tmp_path, name):
    (path := tmp_path / f"world-files/{name}.toml").parent.mkdir()
    path.write_text('extends = "tiny"')
    for id_or_file in (name, str(path)):
        with pytest.raises(InputError, match=f"{re.escape(str(path))} differs .* Rename the file"):
            find_world(tmp_path, id_or_file)
    assert find_world(tmp_path, "tiny").name == "tiny"
    path.write_text(f'extends = "{name}"')
    assert find_world(tmp_path, name).is_same_as(shipped_world(name))


def test_a_base_is_not_offered_as_a_world(tmp_path):
    assert [name for name in world_files(tmp_path) if "base" in name] == []


@pytest.mark.parametrize("name", PAPER_FAMILY)
def test_a_paper_world_attacks_three_links_at_once_and_its_handshakes_are_too_rare_to_set_a_threshold(name):
    world = spec_of(shipped_world(name))
    assert len({(incident.start_s, incident.duration_s) for incident in world.incidents}) == 1
    assert len({world.flows[world.flow_of(incident)].clique_id for incident in world.incidents}) == 3
    # An exchange is two packets, which may fall in two windows.
    window_shares = [
        sum(2 * 0.25 / every_s for every_s in (flow.spec.dns_every_s, flow.spec.tls_every_s) if every_s)
        for flow in world.flows
    ]
    assert 0 < min(window_shares) <= max(window_shares) < 0.001 / 5


def test_the_home_family_is_as_it_was_released():
    assert [
        hashlib.sha256(spec_of(shipped_world(name)).model_dump_json(exclude={"description"}).encode()).hexdigest()[:12]
        for name in HOME_FAMILY
    ] == [
        "13ed39fd8094",
        "cf8ee706fb2d",
        "c4cfd96eaa51",
        "8fe6752bf9d7",
        "1cb02352ffcf",
        "33d2759034bd",
        "7995cb3525b7",
    ]
    assert [shipped_world(name).settings for name in HOME_FAMILY] == [{}] * 7


def test_the_manuals_example_is_a_world(tmp_path):
    [text] = re.findall(r"```toml\n(.*?)```", (Path(__file__).parents[1] / "docs/worlds.md").read_text(), re.DOTALL)
    (tmp_path / "w.toml").write_text(text)
    plan = world_plan(tmp_path, find_world(tmp_path, str(tmp_path / "w.toml")), 0, {})
    assert (plan.settings.gate.weight, plan.settings.detectors) == (0.25, ("nos", "ewma"))
