"""`nosgate watch`."""

import contextlib
import ipaddress
import json
import logging
import os
import tempfile
from argparse import Namespace
from pathlib import Path

import pyarrow as pa
from filelock import FileLock, Timeout

from nosgate.basics.errors import InputError
from nosgate.basics.units import counted
from nosgate.cli.common import given_settings
from nosgate.cli.terminal import print_json
from nosgate.detectors import DEFAULT_ON_TRAFFIC
from nosgate.live import metrics, state
from nosgate.live.enforce import Enforcer
from nosgate.live.firewall import Firewall
from nosgate.live.keeper import StateKeeper
from nosgate.live.loop import Loop, open_pipe
from nosgate.live.watcher import Watcher
from nosgate.readers.paths import expand
from nosgate.readers.tally import Tally
from nosgate.settings.load import selected, settings_from
from nosgate.settings.model import Settings
from nosgate.settings.plug_ins import rule_entry_points

# What a saved state was learnt under. Budgets, gates and allowed addresses may change between runs.
_LEARNT_UNDER = ("detectors", "calibration.burn_in", "network.local")
log = logging.getLogger("nosgate")


def watch(options: Namespace) -> None:
    pa.set_memory_pool(pa.system_memory_pool())  # Arrow's own keeps what it has freed
    settings = settings_from({"calibration.burn_in": "24h"}, given_settings(options))
    settings = settings.model_copy(update={"detectors": settings.detectors or (DEFAULT_ON_TRAFFIC,)})
    watcher, path = Watcher(settings), options.state and Path(options.state)
    learnt_under = selected(
        settings, _LEARNT_UNDER + (*state.FLOWS_LEARNT_UNDER, *settings.detectors) * watcher.scores_flows
    )
    with contextlib.ExitStack() as stack:
        if path:
            stack.enter_context(_locked(path))
        if path and path.exists():
            state.restore(path, watcher, learnt_under)
            log.info("Going on from %s, with %s.", path, counted(len(watcher.roster.known), "device"))
        elif options.baseline:
            _learn(watcher, options.baseline, settings)
        if points := rule_entry_points():
            log.info("Rules from other packages: %s.", ", ".join(point.name for point in points))
        for address in options.relearn:
            if not (_is_address(address) and watcher.relearn(address)):
                raise InputError(
                    f"--relearn takes the IP address of a device in the state or baseline, and {address!r} is none."
                )
        pipe = stack.enter_context(open_pipe(options.stream))
        loop = Loop(
            StateKeeper(watcher, path, learnt_under), "standard input" if options.stream == "-" else options.stream
        )
        if options.metrics_port is not None:
            loop.report = metrics.serve(options.metrics_port, loop)
        loop.gates.enforcer = _enforcer(options, settings)
        lines: list[str] = []
        if options.json:
            loop.write_line = lines.append
        loop.run(pipe)
    figures = metrics.figures_of(loop)
    if loop.has_ended and not loop.tally.packets and not watcher.roster.packets.any():
        raise InputError(
            f"No IP traffic came on {loop.name} ({loop.tally.records:,} records). Check the capture's command."
        )
    evicted = sum(figures["evictions"].values())
    log.info(
        "%s, %s; %s late, %s evicted, %s still learning.",
        counted(figures["packets"], "packet"),
        counted(loop.alerts.total(), "alert"),
        f"{figures['late_packets']:,}",
        f"{evicted:,}",
        counted(figures["learning_devices"], "device"),
    )
    if options.json:
        records = list(map(json.loads, lines))
        alerts, events = (
            [each for each in records if (each["event_type"] == "alert") == is_alert] for is_alert in (True, False)
        )
        print_json({"alerts": alerts, "events": events, "metrics": figures})


def _is_address(text: str) -> bool:
    with contextlib.suppress(ValueError):
        return bool(ipaddress.ip_address(text))
    return False


def _locked(path: Path) -> contextlib.AbstractContextManager[object]:
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK) or (path.exists() and not path.is_file()):
        raise InputError(f"Cannot keep the state in {path}: name a file in a folder that exists and can be written.")
    try:
        return FileLock(f"{path}.lock").acquire(timeout=0)
    except Timeout:
        raise InputError(f"Another `nosgate watch` is using {path}. Stop it, or name another file.") from None


def _learn(watcher: Watcher, names: list[str], settings: Settings) -> None:
    # Imported only here, since DuckDB and the table readers would take memory for as long as `watch` runs.
    from nosgate.readers.copied_rows import without_copies
    from nosgate.readers.files import read_files
    from nosgate.readers.spool import Spool

    tally = Tally()
    with tempfile.TemporaryDirectory() as folder:
        spool = Spool(
            Path(folder, "baseline.parquet"), without_copies(read_files(expand(names), settings.input, tally), tally)
        )
        if tally.is_log:
            raise InputError("`watch` judges packets, so its baseline must be packets too, and not a flow log.")
        spool.warn_of_strays(tally, "They are left out.")
        watcher.learn_from(spool.as_baseline())
    for warning in tally.warnings:
        log.warning("warning: baseline: %s", warning)


def _enforcer(options: Namespace, settings: Settings) -> Enforcer | None:
    if not options.enforce:
        if options.dry_run or options.wan or options.lan or options.replace_queue or options.mark_only:
            raise InputError("--wan, --lan, --dry-run, --replace-queue and --mark-only go with --enforce.")
        return None
    if not options.wan:
        raise InputError("--enforce needs the interface that leads to the Internet, as in --wan eth0.")
    rates_bps = {options.wan: settings.network.up_bps} | (
        {options.lan: settings.network.down_bps} if options.lan else {}
    )
    firewall = Firewall(options.dry_run)
    firewall.set_up(rates_bps, settings.gate.weight, settings.network.allow, options.replace_queue, options.mark_only)
    return Enforcer(firewall, settings)
