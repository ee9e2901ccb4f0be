"""Every command and flag. `handler` names a function under `nosgate.cli`."""

import argparse
import os
import re
import textwrap
from typing import Any, NoReturn

from nosgate.model.profiles import PROFILES

_DEVICE = "the device's IP address, MAC or name"
_COMMANDS_BY_READER = {
    "to watch a network": (
        "watch",
        "status",
        "console",
        "mute",
        "name",
        "profile",
        "relearn",
        "notify",
        "check",
        "gates",
    ),
    "to analyse a capture or flow log": ("analyze", "sql", "ingest", "list", "prune"),
    "to study the method": ("run", "sweep", "reproduce", "overlay"),
    "to review a result": ("audit", "ui"),
}
_HELP_COLUMNS = 78  # argparse's own width on a terminal of 80


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """A URL that was typed in the wrong place may be one of `notify.urls`, and so a secret."""
        super().error(re.sub(r"\S+://\S+", "(a URL, which is not repeated here)", message))


class _PrintVersion(argparse.Action):
    """argparse's own would look the version up for every command, which takes as long as `--help` does."""

    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> NoReturn:
        from importlib.metadata import version

        print("nosgate", version("nosgate"))
        parser.exit()


def _add_parallel(add: Any, workers: int) -> None:
    add(
        "--workers", type=int, default=workers, metavar="N", help=f"partitions to run side by side (default: {workers})"
    )
    add("--scheduler", metavar="ADDRESS", help="run them on this Dask cluster, which shares the data folder")


def _add_router(add: Any) -> None:
    add("--router", metavar="USER@HOST", help="the gates are on this machine, which is reached over SSH")
    add("--ssh-config", metavar="FILE", help="ssh's own settings for that, such as its key and port")


def _add_links(add: Any) -> None:
    add("--wan", metavar="INTERFACE", help="where uploads leave; shaped to network.up_bps")
    add("--lan", metavar="INTERFACE", help="where downloads leave, if they are to be shaped to network.down_bps too")
    add("--replace-queue", action="store_true", help="replace a queue that someone else set up")
    add("--mark-only", action="store_true", help="change no queue, and mark gated packets CS1, as is done for CAKE")
    _add_router(add)


def _overview(summaries: dict[str, str]) -> str:
    """argparse can only list all commands under one heading."""
    lines = []
    for heading, names in _COMMANDS_BY_READER.items():
        lines += ["", f"{heading}:"]
        for name in names:
            label = f"  {name:<12}"
            lines += textwrap.wrap(label + summaries[name], _HELP_COLUMNS, subsequent_indent=" " * len(label))
    return "\n".join(lines)


def parser() -> argparse.ArgumentParser:
    root = _Parser(
        prog="nosgate",
        usage="%(prog)s COMMAND [OPTION ...]",
        epilog="`nosgate COMMAND --help` lists a command's options.\n\n"
        "Exit codes: 0 done, with or without alerts; 1 a data check or an audit failed;\n"
        "2 bad input or settings; 3 an alert, with --fail-on-alert, or a suspect, with --fail-on-suspect.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    root.add_argument("--version", action=_PrintVersion, nargs=0, help="show the version and exit")
    commands = root.add_subparsers(prog=root.prog, metavar="COMMAND", required=True, help=argparse.SUPPRESS)
    summaries = {}

    def command(name: str, handler: str, summary: str) -> Any:
        summaries[name] = summary
        own = commands.add_parser(name, description=summary[0].upper() + summary[1:] + ".", allow_abbrev=False)
        own.set_defaults(handler=handler)
        common = own.add_argument_group("common options")
        common.add_argument("--data", metavar="DIR", help="the data folder (default: $NOSGATE_DATA, else ./data)")
        common.add_argument("--config", metavar="FILE.toml", help="a file of settings")
        common.add_argument(
            "--set", action="append", default=[], metavar="KEY=VALUE", help="one setting; can be repeated"
        )
        common.add_argument("--json", action="store_true", help="print one JSON document, and nothing else")
        return own.add_argument

    def site_command(name: str, handler: str, summary: str) -> Any:
        add = command(name, handler, summary)
        add("--site", metavar="NAME", help="can be left out if the data folder has only one")
        return add

    add = command("run", "run:run", "materialise worlds and print their results")
    add("--world", action="append", metavar="ID|FILE.toml", help="can be repeated (default: home-1)")
    add("--seed", action="append", type=int, metavar="N", help="can be repeated (default: 0)")
    _add_parallel(add, 1)

    add = command("sweep", "sweep:sweep", "run worlds once for each value of some settings, and compare the runs")
    add("--world", action="append", metavar="ID|FILE.toml", help="can be repeated (default: home-1)")
    add(
        "--vary",
        action="append",
        required=True,
        metavar="KEY=V1,V2,…",
        help="a setting, or a key of the world file such as contention.link_bps; with several, every combination runs",
    )
    add("--seed", action="append", type=int, metavar="N", help="can be repeated, and intervals need two (default: 0)")
    add("-o", "--output", metavar="OUT.csv", help="write the row of each run and detector here too")
    _add_parallel(add, 1)

    add = command("reproduce", "reproduce:reproduce", "run the paper's whole evaluation and write a report")
    add(
        "--world",
        action="append",
        default=[],
        metavar="ID|FILE.toml",
        help="judge the claims on these worlds, in place of the two families that ship; can be repeated",
    )
    add("--seeds", type=int, metavar="N", help="seeds for each world (default: 6, or 2 with --quick)")
    add("--quick", action="store_true", help="the whole report on small worlds, in a few minutes")
    _add_parallel(add, min(os.cpu_count() or 1, 4))

    add = command("analyze", "analyze:analyze", "find which device misbehaved in a capture or flow log")
    add("files", nargs="+", metavar="FILE", help="files or folders that form one timeline; - is standard input")
    add("--name", help="the capture's name in the tables (default: the first file's stem)")
    add("--baseline", action="append", default=[], metavar="FILE", help="learn from this, and judge all of the input")
    add("--labels", metavar="FILE", help="a CSV of address,start,end, which adds detection metrics")
    add("--queues", action="store_true", help="also run the paper's chain and replay the queue")
    add("--replace", action="store_true", help="overwrite other traffic that is stored under the same name")
    add("--site", metavar="NAME", help="add the files to this site, which goes on from what it has learnt")
    add("--fail-on-alert", action="store_true", help="exit with 3 if this raises an alert that is not muted")
    add("--fail-on-suspect", action="store_true", help="as --fail-on-alert, and also if there is a suspect")
    add("--verbose", action="store_true", help="also show each step, and the warnings that do not bear on the verdict")

    add = command("ingest", "ingest:ingest", "write a capture or flow log as a Parquet table")
    add("files", nargs="+", metavar="FILE", help="files or folders; - is standard input")
    add("-o", "--output", required=True, metavar="OUT.parquet")

    add = command("overlay", "overlay:overlay", "lay a generated attack over a capture, to test detection on it")
    add("files", nargs="+", metavar="FILE", help="captures or packet tables")
    add(
        "--attack",
        required=True,
        metavar="KIND",
        help="flood, fast-scan, slow-scan, guessing, beacon, dns-tunnel, slow-upload, diluted, ramp, burst-upload, "
        "video-flood, disguised, busy-hour, named-beacon, cloud-beacon, hopping-beacon, moving-beacon or held-open",
    )
    add("--quiet", action="store_true", help="its quiet form, which lasts six hours")
    add("--device", metavar="ADDRESS", help="the attacker (default: the local IPv4 device that sends most packets)")
    add(
        "--start",
        default="0.8",
        metavar="WHEN",
        help="a fraction of the capture, or a duration such as 30h (default: 0.8)",
    )
    add("--duration", metavar="LENGTH", help="such as 90s or 2h (default: what is usual for the attack)")
    add("--seed", type=int, default=0, metavar="N", help="(default: 0)")
    add("-o", "--output", required=True, metavar="OUT.parquet", help="the labels go to OUT.labels.csv")

    add = command("sql", "query:sql", "query every stored table with DuckDB")
    add("query", help='such as "FROM worlds.queue_metrics", or "SHOW ALL TABLES"')
    add("-o", "--output", metavar="OUT.parquet|.csv")

    add = command("watch", "watch:watch", "judge live traffic, and print each alert as a line of EVE JSON")
    add(
        "stream",
        nargs="?",
        metavar="-|FIFO|FILE|FOLDER|netflow://ADDRESS:PORT|tzsp://ADDRESS:PORT",
        help="uncompressed pcap or pcapng; a folder of growing Zeek logs; or where to listen for NetFlow and IPFIX, or TZSP",
    )
    add("--interface", metavar="NAME", help="capture on this network interface instead, such as br-lan")
    add("--site", metavar="NAME", help="keep what is learnt, the alerts and the connections in this site")
    add("--fail-on-alert", action="store_true", help="exit with 3 if it has raised an alert that is not muted")
    add("--state", metavar="FILE", help="keep what is learnt here, and go on from it after a restart")
    add(
        "--baseline",
        action="append",
        default=[],
        metavar="FILE",
        help="learn from this capture, unless there is a state",
    )
    add("--relearn", action="append", default=[], metavar="ADDRESS", help="learn this device afresh")
    add("--metrics-port", type=int, metavar="N", help="serve Prometheus metrics on 127.0.0.1")
    add("--enforce", action="store_true", help="really lower the weight of what is gated, with nftables and tc")
    _add_links(add)
    add("--dry-run", action="store_true", help="print the commands on standard error, and run none")

    add = site_command("status", "status:status", "say whether anything is wrong in a site, or with nosgate itself")
    add("--all", action="store_true", help="list every alert that is not muted, and every device")
    add("--fail-on-alert", action="store_true", help="exit with 3 if an alert is going on")
    add("--fail-on-suspect", action="store_true", help="as --fail-on-alert, and also if there is a suspect")
    add("--fail-on-trouble", action="store_true", help="exit with 1 if nosgate itself is not well")

    add = site_command("console", "console:console", "serve a site's web page")
    add("--port", type=int, default=8470, metavar="N", help="(default: 8470)")
    add("--host", default="127.0.0.1", metavar="ADDRESS", help="listen here (default: 127.0.0.1)")
    add(
        "--allow-name",
        action="append",
        default=[],
        metavar="NAME",
        help="a host name by which it is opened; can be repeated",
    )

    add = site_command("mute", "corrections:mute", "say that a behaviour is fine; without --device, list the mutes")
    add("--device", metavar="ADDRESS", help=_DEVICE)
    add("--kind", help="flood, scan, guessing, dns, upload, connections, beacon, listed, other or score (default: all)")
    add("--peer", metavar="ADDRESS|DOMAIN", help="only towards this address, or this domain and the names under it")
    add("--for", dest="duration", metavar="DURATION", help="such as 2h or 7d, from the site's latest traffic")
    add("--remove", type=int, metavar="ID", help="take this mute back")

    add = site_command("relearn", "corrections:relearn", "forget a device's habits, and learn them afresh")
    add("--device", required=True, metavar="ADDRESS", help=_DEVICE)

    add = site_command("name", "corrections:name", "give a device a name")
    add("--device", required=True, metavar="ADDRESS", help=_DEVICE)
    add(
        "name", metavar="NAME", help='such as "Kitchen speaker"; an empty one brings back the name that it gives itself'
    )

    add = site_command("profile", "corrections:profile", "show what the devices are taken for, or correct that")
    add("--device", metavar="ADDRESS", help=_DEVICE)
    add("profile", nargs="?", metavar="PROFILE", help=f"{', '.join(PROFILES)}; or auto, to let its traffic decide")

    add = site_command("notify", "notify:notify", "send the messages that could not be sent earlier, or a test message")
    add("--test", action="store_true", help="send a test message to every URL of notify.urls")

    add = command("gates", "gates:gates", "list the gates that are enforced, lift one, or remove everything")
    add("--lift", metavar="ADDRESS", help="end this device's gates now")
    add("--remove", action="store_true", help="remove nosgate's nftables table and queues")
    _add_router(add)
    add("--dry-run", action="store_true", help="print the commands on standard error, and run none")

    add = command("check", "check:check", "say whether this machine is fit to watch and to enforce, and what to change")
    add("--interface", "--capture", metavar="NAME", help="where you mean to capture")
    _add_links(add)

    add = command("audit", "audit:audit", "verify that stored results follow from their input")
    add("name", nargs="?", metavar="NAME", help="a world or a capture")
    add("--site", metavar="NAME", help="follow this site's alerts back to their files and states instead")
    add("--alert", type=int, metavar="ID", help="only this alert of the site")
    add("--seed", type=int, metavar="N", help="(default: the lowest that is stored)")
    add("--recompute", action="store_true", help="also rebuild every stage, and compare")
    add("--against", metavar="NAME", help="compare with this run instead; `previous` is the one that this replaced")
    add("--against-seed", type=int, metavar="N", help="compare with this seed")
    add("--against-data", metavar="DIR", help="compare with the run in this data folder")

    command("list", "upkeep:list_stored", "list what is stored, and how large it is")
    add = command("prune", "upkeep:prune", "delete the bulky tables that can be rebuilt")
    add("names", nargs="*", metavar="NAME", help="worlds or captures (default: all)")

    add = command("ui", "ui:ui", "open the Dagster UI on 127.0.0.1")
    add("--port", type=int, default=3000, metavar="N", help="(default: 3000)")

    root.description = (
        "Find misbehaving devices from traffic metadata, and lower their weight in a\nfair queue.\n"
        + _overview(summaries)
    )
    return root
