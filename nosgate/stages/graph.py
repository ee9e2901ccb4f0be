"""The two chains of stages. All but their first few are the same stages."""

from dataclasses import replace

from nosgate.stages.stage import Stage
from nosgate.tables.schema import Kind

_GRID = ("flows", "contention", "timeline", "features")
_SCORING = ("detectors", "features", "normaliser", "nos", "kitnet", "autoencoder", "tinygru", "ewma", "plug_ins")

_WORLD_START = (
    Stage(
        "world",
        "The world file's flows, cliques and contention matrix W.",
        "stages.world:build_world",
        group="traffic",
        makes=("flows", "contention"),
        source_parts=("world",),
    ),
    Stage(
        "timeline",
        "Burn-in, validation and test.",
        "stages.timeline:build_timeline",
        group="traffic",
        makes=("timeline",),
        needs=("flows",),
        reads=("calibration.burn_in",),
    ),
    Stage(
        "budgets",
        "The three budgets that each attacker must keep to.",
        "stages.world:build_budgets",
        group="traffic",
        makes=("budgets",),
        needs=("flows", "timeline"),
        reads=("budget",),
        source_parts=("world",),
    ),
    Stage(
        "traces",
        "The benign trace, and its twin with each attack projected into its budgets.",
        "stages.world:build_traces",
        group="traffic",
        makes=("packets", "incidents", "names"),
        needs=("flows", "timeline", "budgets"),
        reads=("attack",),
        source_parts=("world",),
    ),
)

_CORPUS_START = (
    Stage(
        "input",
        "The captures or logs, read and put in time order.",
        "stages.corpus:build_input",
        group="traffic",
        makes=("input", "records", "names"),
        reads=("input",),
        source_parts=("files", "baseline"),
    ),
    Stage(
        "traces",
        "Each packet's flow, and each flow's device and link.",
        "stages.tracking:build_traces",
        group="traffic",
        makes=("flows", "contention", "packets", "incidents"),
        needs=("input",),
        reads=("network.local", "network.up_bps", "network.down_bps", "network.lan_bps"),
        source_parts=("labels",),
    ),
    Stage(
        "timeline",
        "Burn-in, and the rest, which is judged.",
        "stages.timeline:build_timeline",
        group="traffic",
        makes=("timeline",),
        needs=("flows",),
        reads=("calibration.burn_in",),
    ),
)

_SHARED = (
    Stage(
        "features",
        "The features of each flow in each window.",
        "stages.features:build_features",
        group="detection",
        makes=("features",),
        needs=("flows", "contention", "packets"),
    ),
    Stage(
        "scores",
        "The online normaliser, the NOS scan and the other detectors.",
        "stages.scores:build_scores",
        group="detection",
        makes=("nos_state", "scores"),
        needs=_GRID,
        reads=_SCORING,
    ),
    Stage(
        "thresholds",
        "High quantiles of the burn-in scores.",
        "stages.alarms:build_thresholds",
        group="detection",
        makes=("thresholds",),
        needs=(*_GRID, "scores"),
        reads=(*_SCORING, "calibration", "alerts.budget_per_device_day"),
    ),
    Stage(
        "alarms",
        "The windows after burn-in that score above their threshold.",
        "stages.alarms:build_alarms",
        group="detection",
        makes=("alarm_runs",),
        needs=(*_GRID, "scores", "thresholds"),
        reads=(*_SCORING, "calibration.quantile"),
    ),
    Stage(
        "connections",
        "Who called whom, under which name, and whether the call was answered.",
        "stages.connections:build_connections",
        group="traffic",
        makes=("progress", "connections"),
        needs=("flows", "packets", "records", "names"),
    ),
    Stage(
        "evidence",
        "What each device did beyond the limits of the rules.",
        "stages.evidence:build_evidence",
        group="detection",
        makes=("findings",),
        needs=("flows", "timeline", "progress"),
        reads=("detectors", "alerts", "network.allow", "calibration.burn_in"),
        runs_rules=True,
    ),
    Stage(
        "devices",
        "Each device's latest address, name and vendor, and how long it was judged.",
        "stages.devices:build_devices",
        group="detection",
        makes=("devices",),
        needs=("flows", "names", "timeline", "progress", "thresholds", "findings"),
    ),
    Stage(
        "leads",
        "What deserves a look though it is no alert: standing peers, and changes in the network.",
        "stages.leads:build_leads",
        group="detection",
        makes=("leads", "notices"),
        needs=("flows", "names", "timeline", "progress", "connections", "devices"),
        reads=("network.allow",),
    ),
    Stage(
        "gates",
        "K-of-M persistence, and the quarantines that follow.",
        "stages.gates:build_gates",
        group="response",
        makes=("gates", "alerts"),
        needs=("flows", "timeline", "alarm_runs", "findings", "devices"),
        reads=("detectors", "gate.k", "gate.m", "gate.quarantine_s", "calibration.quantile", "network.allow"),
    ),
    Stage(
        "replay",
        "Exact weighted fair queueing, with each detector's gates and the three references.",
        "stages.replay:build_delays",
        group="response",
        makes=("delays", "delay_tails"),
        needs=("flows", "contention", "timeline", "packets", "incidents", "gates"),
        reads=("detectors", "gate.weight", "queue", "calibration.quantile"),
    ),
    Stage(
        "metrics",
        "Queueing delay and detection, with their references and placebos.",
        "stages.metrics:build_metrics",
        group="response",
        makes=("queue_metrics", "detections", "detection_metrics"),
        needs=("flows", "timeline", "incidents", "alarm_runs", "findings", "gates", "delay_tails"),
        reads=("detectors", "calibration.quantile"),
    ),
)

_STUDIED = (*_GRID, "budgets", "incidents", "packets", "nos_state", "thresholds", "alarm_runs", "findings")
_RESPONSE = ("gate.k", "gate.m", "gate.quarantine_s", "gate.weight", "queue")


def _study(name: str, description: str, module: str, *also_makes: str, source_parts: tuple[str, ...] = ()) -> Stage:
    return Stage(
        name,
        description,
        f"study.{module}:build_{name}",
        group="study",
        makes=(name, *also_makes),
        needs=_STUDIED,
        reads=(*_SCORING, "calibration", *_RESPONSE, "budget", "attack"),
        source_parts=("world", *source_parts),
    )


_STUDIES = (
    _study("tuning", "Each detector's small grid, chosen on validation without labels.", "tuning", "tuned"),
    _study("ablations", "One part of `nos` changed at a time.", "ablations"),
    _study("sweep", "The incidents again, under a grid of budgets.", "sweep"),
    _study("gate_map", "The change in the delay tail, over the gated weight, the quarantine and the load.", "gate_map"),
    _study("tails", "Which kind of flow waits longest, in a fair queue and in a plain one.", "tails"),
    _study("evasion_search", "For each detector, the largest attack that it does not gate.", "evasion"),
    _study("evasion_check", "The attacks that a search on another seed found.", "evasion", source_parts=("finds",)),
)


def _without(tables: tuple[str, ...], stages: tuple[Stage, ...]) -> tuple[Stage, ...]:
    def others(names: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(name for name in names if name not in tables)

    return tuple(
        replace(stage, makes=others(stage.makes), needs=others(stage.needs)) for stage in stages if others(stage.makes)
    )


STAGES: dict[Kind, tuple[Stage, ...]] = {
    "worlds": _without(("alerts", "records", "devices", "leads", "notices"), _WORLD_START + _SHARED + _STUDIES),
    "corpus": _without(("contention",), _CORPUS_START + _SHARED),
}


def maker_of(kind: Kind, table: str) -> Stage:
    return next(stage for stage in STAGES[kind] if table in stage.makes)
