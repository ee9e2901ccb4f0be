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
from nosgate.cli.common import ALERTED, given_settings, warn_of_unused_urls
from nosgate.cli.terminal import print_json
from nosgate.live import metrics, state
from nosgate.live.enforce import Enforcer
from nosgate.live.firewall import Firewall
from nosgate.live.keeper import Keeper, StateKeeper
from nosgate.live.loop import Loop, open_pipe
from nosgate.live.watcher import Watcher, stream_settings
from nosgate.readers.paths import expand
from nosgate.readers.tally import Tally
from nosgate.settings.load import selected
from nosgate.settings.model import Settings
from nosgate.settings.plug_ins import rule_entry_points
from nosgate.sites.keeper import keeping
from nosgate.store.partition import data_folder
from nosgate.store.site import Site

# What a saved state was learnt under. Budgets, gates and allowed addresses may change between runs.
_LEARNT_UNDER = ("detectors", "calibration.burn_in", "network.local")
log = logging.getLogger("nosgate")


def watch(options: Namespace) -> int:
    pa.set_memory_pool(pa.system_memory_pool())  # Arrow's own keeps what it has freed
    source = "standard input" if options.stream == "-" else options.stream
    lines: list[str] = []
    with contextlib.ExitStack() as stack:
        pipe = stack.enter_context(open_pipe(options.stream))
        keeper, settings = (_state_keeper if options.site is None else _site_keeper)(options, source, stack)
        if points := rule_entry_points():
            log.info("Rules from other packages: %s.", ", ".join(point.name for point in points))
        for address in options.relearn:
            if not (_is_address(address) and keeper.watcher.relearn(address)):
                raise InputError(
                    f"--relearn takes the IP address of a device in the state or baseline, and {address!r} is none."
                )
        loop = Loop(keeper, source)
        if options.metrics_port is not None:
            loop.report = metrics.serve(options.metrics_port, loop)
        loop.gates.enforcer = _enforcer(options, settings)
        if options.json:
            loop.write_line = lines.append
        loop.run(pipe)
        keeper.finish(loop.has_ended)
    _sum_up(loop, lines if options.json else None)
    return ALERTED if options.fail_on_alert and loop.unmuted_alerts else 0


def _state_keeper(options: Namespace, _source: str, stack: contextlib.ExitStack) -> tuple[Keeper, Settings]:
    warn_of_unused_urls(given := given_settings(options))
    settings = stream_settings(given)
    watcher, path = Watcher(settings), options.state and Path(options.state)
    learnt_under = selected(
        settings, _LEARNT_UNDER + (*state.FLOWS_LEARNT_UNDER, *settings.detectors) * watcher.scores_flows
    )
    if path:
        stack.enter_context(_locked(path))
    if path and path.exists():
        state.restore(path, watcher, learnt_under)
        log.info("Going on from %s, with %s.", path, counted(len(watcher.roster.known), "device"))
    elif options.baseline:
        _learn(watcher, options.baseline, settings)
    return StateKeeper(watcher, path, learnt_under), settings


def _site_keeper(options: Namespace, source: str, stack: contextlib.ExitStack) -> tuple[Keeper, Settings]:
    if options.state or options.baseline:
        raise InputError(
            "A site keeps its own state and learns from its own first traffic, so leave out --state and --baseline. "
            "To have it learn from a capture, add that first with `nosgate analyze FILE --site NAME`."
        )
    site = Site(data_folder(options.data), options.site)
    keeper = stack.enter_context(
        keeping(site, given_settings(options), source, options.enforce and not options.dry_run)
    )
    memory = keeper.journal.memory
    if known := len(keeper.watcher.roster.known):
        log.info("Going on with the site %s and its %s.", site, counted(known, "device"))
    else:
        log.info("This begins the new site %s.", site)
    for change in memory.changes:
        log.info("%s", change)
    return keeper, memory.chosen.settings


def _sum_up(loop: Loop, lines: list[str] | None) -> None:
    figures, watcher = metrics.figures_of(loop), loop.watcher
    if loop.has_ended and not loop.tally.packets and (loop.keeper.is_a_site or not watcher.roster.packets.any()):
        raise InputError(
            f"No IP traffic came on {loop.name} ({loop.tally.records:,} records). Check the capture's command."
        )
    if loop.keeper.is_a_site and watcher.intake.repeated:
        log.info(
            "%s came from time that the site had already gone past, and were left out.",
            counted(watcher.intake.repeated, "packet"),
        )
    log.info(
        "%s, %s; %s late, %s evicted, %s still learning.",
        counted(figures["packets"], "packet"),
        counted(loop.alerts.total(), "alert"),
        f"{figures['late_packets']:,}",
        f"{sum(figures['evictions'].values()):,}",
        counted(figures["learning_devices"], "device"),
    )
    if lines is not None:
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
