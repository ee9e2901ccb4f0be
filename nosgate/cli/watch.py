"""`nosgate watch`."""

import contextlib
import ipaddress
import json
import logging
import os
import tempfile
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from nosgate.basics.errors import InputError
from nosgate.basics.units import counted
from nosgate.cli.common import ALERTED, given_settings, links_of, warn_of_unused_urls
from nosgate.cli.terminal import print_json
from nosgate.enforce.enforcer import Enforcer
from nosgate.enforce.firewall import Firewall
from nosgate.enforce.router import Router
from nosgate.engine import state
from nosgate.engine.decisions import Decisions
from nosgate.engine.engine import Engine, stream_settings
from nosgate.engine.intake.clock import UNSET_US
from nosgate.live import metrics
from nosgate.live.keeper import Keeper, StateKeeper
from nosgate.live.loop import Loop
from nosgate.live.sources.base import Source
from nosgate.live.sources.exports import SCHEME, open_exports
from nosgate.live.sources.interface import open_interface
from nosgate.live.sources.pipe import open_pipe
from nosgate.live.sources.tzsp import SCHEME as TZSP_SCHEME
from nosgate.live.sources.tzsp import open_tzsp
from nosgate.paper.detectors import judges_devices
from nosgate.read.paths import expand
from nosgate.read.tally import Tally
from nosgate.settings.load import selected
from nosgate.settings.model import Settings
from nosgate.settings.plug_ins import rule_entry_points
from nosgate.sites.keeper import keeping
from nosgate.sites.memory import SiteSettings
from nosgate.store.files import Document
from nosgate.store.partition import data_folder
from nosgate.store.site import Site

# What a saved state was learnt under. Budgets, gates and allowed addresses may change between runs.
_LEARNT_UNDER = ("detectors", "calibration.burn_in", "network.local")
_FLAGS_OF_ENFORCING = ("dry_run", "wan", "lan", "replace_queue", "mark_only", "router", "ssh_config")
log = logging.getLogger("nosgate")


def watch(options: Namespace) -> int:
    lines: list[str] = []
    with contextlib.ExitStack() as stack:
        given = given_settings(options)
        source = stack.enter_context(_opened(options, given))
        keeping_stack = stack.enter_context(contextlib.ExitStack())
        keeper = _keeper(options, given, source, keeping_stack)
        if points := rule_entry_points():
            log.info("Rules from other packages: %s.", ", ".join(point.name for point in points))
        for address in options.relearn:
            if not (_is_address(address) and keeper.engine.relearn(address)):
                raise InputError(
                    f"--relearn takes the IP address of a device in the state or baseline, and {address!r} is none."
                )
        loop = Loop(keeper, source, reload=_Reloader(options, given, keeping_stack))
        if options.metrics_port is not None:
            loop.report = metrics.serve(options.metrics_port, loop)
        loop.gates.enforcer = _enforcer(options, keeper.engine.settings)
        if options.json:
            loop.write_line = lines.append
        loop.run()
        loop.keeper.finish(source.has_ended)
    _sum_up(loop, lines if options.json else None)
    return ALERTED if options.fail_on_alert and loop.unmuted_alerts else 0


def _opened(options: Namespace, given: Document) -> contextlib.AbstractContextManager[Source]:
    """The readers of tables are imported only if they are needed, since they take memory."""
    name = options.stream
    if (name is None) == (options.interface is None):
        raise InputError(
            f"Give `watch` one source: --interface NAME, a folder of Zeek logs, {SCHEME}ADDRESS:PORT, "
            f"{TZSP_SCHEME}ADDRESS:PORT, a capture, or - for a capture on standard input."
        )
    if name and name.startswith(SCHEME):
        return open_exports(name)
    if _is_folder(name):
        from nosgate.live.sources.log_folder import open_log_folder

        site = None if options.site is None else Site(data_folder(options.data), options.site)
        settings = SiteSettings.of(site, given).settings if site else stream_settings(given)
        return open_log_folder(Path(name), settings.input)
    if given.get("input.netflow_port"):
        raise InputError(
            f"To watch exports, listen for them with {SCHEME}ADDRESS:PORT. `analyze` reads a capture of them."
        )
    if name is None:
        return open_interface(options.interface)
    if name.startswith(TZSP_SCHEME):
        return open_tzsp(name)
    if name != "-" and not _may_exist(name):
        raise InputError(
            f"Cannot read {name}: No such file or directory. To capture on an interface, give --interface NAME. "
            f"For exports, give {SCHEME}ADDRESS:PORT, and for a MikroTik's stream {TZSP_SCHEME}ADDRESS:PORT."
        )
    return open_pipe(name)


def _is_folder(name: str | None) -> bool:
    return name is not None and name != "-" and os.path.isdir(name)  # noqa: PTH112 (Path's raises without permission)


def _may_exist(name: str) -> bool:
    try:
        os.lstat(name)
    except OSError as error:
        return not isinstance(error, FileNotFoundError)
    return True


@dataclass
class _Reloader:
    """On SIGHUP: save, and go on under the settings as they are now. If those will not do, under the earlier ones."""

    options: Namespace
    given: Document
    stack: contextlib.ExitStack  # what the present keeper holds

    def __call__(self, loop: Loop) -> None:
        with tempfile.TemporaryDirectory() as folder:
            carried = Path(folder, "state")
            try:
                wanted = given_settings(self.options)
                loop.keeper.save()
                if self.options.site is None:  # with or without a file of its own
                    state.save(carried, loop.engine, _learnt_under(loop.engine.settings))
            except (InputError, OSError) as error:
                log.warning("warning: the settings stay as they were. %s", error)
                return
            try:
                self._go_on(loop, wanted, carried)
                loop.gates.hand_over_to(_enforcer(self.options, loop.engine.settings))
                self.given = wanted
                log.info("The settings were read again.")
            except InputError as error:
                log.warning("warning: the settings stay as they were. %s", error)
                self._go_on(loop, self.given, carried)
                loop.gates.hand_over_to(loop.gates.enforcer)

    def _go_on(self, loop: Loop, given: Document, carried: Path) -> None:
        self.stack.close()
        loop.keeper = _keeper(self.options, given, loop.source, self.stack, carried)


def _keeper(
    options: Namespace, given: Document, source: Source, stack: contextlib.ExitStack, carried: Path | None = None
) -> Keeper:
    """`carried` is the state from before a reload."""
    has_site = options.site is not None
    keeper = _site_keeper(options, given, source, stack) if has_site else _state_keeper(options, given, stack, carried)
    engine = keeper.engine
    if source.is_log and engine.scores_flows:
        raise InputError("Detectors of single flows need packets. Use nos-plus alone with flow records.")
    has_packets = engine.intake.clock_us != UNSET_US or bool(options.baseline)
    has_records = engine.log_intake.clock_us != UNSET_US
    if has_packets if source.is_log else has_records:
        raise InputError(
            "What was learnt from packets does not fit flow records, nor the reverse. Leave out --baseline, or name "
            "another --state."
        )
    engine.log_intake.is_live = source.is_log
    return keeper


def _learnt_under(settings: Settings) -> Document:
    of_flows = (*state.FLOWS_LEARNT_UNDER, *settings.detectors)
    return selected(settings, _LEARNT_UNDER + (() if all(map(judges_devices, settings.detectors)) else of_flows))


def _state_keeper(options: Namespace, given: Document, stack: contextlib.ExitStack, carried: Path | None) -> Keeper:
    warn_of_unused_urls(given)
    settings = stream_settings(given)
    engine, path, learnt_under = Engine(settings), options.state and Path(options.state), _learnt_under(settings)
    (lists := engine.listings.files).refresh()
    if lists.faults:
        raise InputError(lists.faults[0])
    if path:
        stack.enter_context(_locked(path))
    if path and path.exists():
        state.restore(path, engine, learnt_under)
        log.info("Going on from %s, with %s.", path, counted(len(engine.roster.known), "device"))
    elif carried:
        state.restore(carried, engine, learnt_under)
    elif options.baseline:
        _learn(engine, options.baseline)
    return StateKeeper(engine, path, learnt_under) if path else Keeper(engine)


def _site_keeper(options: Namespace, given: Document, source: Source, stack: contextlib.ExitStack) -> Keeper:
    if options.state or options.baseline:
        raise InputError(
            "A site keeps its own state and learns from its own first traffic, so leave out --state and --baseline. "
            "To have it learn from a capture, add that first with `nosgate analyze FILE --site NAME`."
        )
    site = Site(data_folder(options.data), options.site)
    keeper = stack.enter_context(keeping(site, given, source, options.enforce and not options.dry_run))
    if known := len(keeper.engine.roster.known):
        log.info("Going on with the site %s and its %s.", site, counted(known, "device"))
    else:
        log.info("This begins the new site %s.", site)
    for change in keeper.journal.memory.changes:
        log.info("%s", change)
    return keeper


def _sum_up(loop: Loop, lines: list[str] | None) -> None:
    figures, engine, source = metrics.figures_of(loop), loop.engine, loop.source
    if source.has_ended and not source.tally.packets and (loop.keeper.site_name or not engine.roster.packets.any()):
        raise InputError(
            f"No IP traffic came on {source.name} ({source.tally.records:,} records). Check the capture's command."
        )
    for warning in engine.given_profiles.unmatched:
        log.warning("warning: %s", warning)
    if loop.keeper.site_name and engine.intake.repeated:
        log.info("%s had been given to the site before, and were left out.", counted(engine.intake.repeated, "packet"))
    log.info(
        "%s, %s. Packets that came late: %s. Entries dropped from full tables: %s. Still learning: %s.",
        counted(figures["packets"], "packet"),
        counted(loop.alerts.total(), "alert"),
        f"{figures['late_packets']:,}",
        f"{sum(figures['evictions'].values()):,}",
        counted(figures["learning_devices"], "device"),
    )
    if lines is not None:
        records = list(map(json.loads, lines))
        alerts = [each for each in records if each["event_type"] == "alert"]
        events = [each for each in records if each["event_type"] != "alert"]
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


def _learn(engine: Engine, names: list[str]) -> None:
    # Imported only here, since DuckDB and the table readers would take memory for as long as `watch` runs.
    from nosgate.read.copied_rows import without_copies
    from nosgate.read.files import read_files
    from nosgate.read.spool import Spool

    tally = Tally()
    with tempfile.TemporaryDirectory() as folder:
        chunks = without_copies(read_files(expand(names), engine.settings.input, tally), tally)
        spool = Spool(Path(folder, "baseline.parquet"), chunks)
        if tally.is_log:
            raise InputError("`watch` judges packets, so its baseline must be packets too, and not a flow log.")
        spool.warn_of_strays(tally, "They are left out.")
        engine.learn_from(spool.as_baseline(), Decisions())
    for warning in tally.warnings:
        log.warning("warning: baseline: %s", warning)


def _enforcer(options: Namespace, settings: Settings) -> Enforcer | None:
    if not options.enforce:
        if any(getattr(options, flag) for flag in _FLAGS_OF_ENFORCING):
            raise InputError("--wan, --lan, --router, --dry-run, --replace-queue and --mark-only go with --enforce.")
        for warning in _offload_warnings() if options.stream in ("-", None) else ():
            log.warning("warning: %s", warning)
        return None
    if not options.wan:
        raise InputError("--enforce needs the interface that leads to the Internet, as in --wan eth0.")
    firewall = Firewall(Router(options.router, options.ssh_config, options.dry_run))
    queues = firewall.set_up(links_of(options, settings), settings.gate.weight, settings.network.allow)
    log.info("%s on %s: %s", "A dry run" if options.dry_run else "Enforcing", firewall.router, " ".join(queues.plans()))
    for warning in queues.warnings():
        log.warning("warning: %s", warning)
    return Enforcer(firewall, settings, has_old_traffic=_is_folder(options.stream))


def _offload_warnings() -> list[str]:
    try:
        return Firewall(Router()).offload_warnings()
    except InputError:  # only watching needs neither nftables nor the right to read it
        return []
