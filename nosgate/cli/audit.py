"""`nosgate audit`."""

import itertools
from argparse import Namespace
from typing import Any

from nosgate.basics.clock import SECOND_US, format_duration, format_time
from nosgate.basics.errors import CheckError, InputError
from nosgate.basics.units import counted, format_bits_per_s
from nosgate.cli.common import describe_buffer, gating_name, print_queue_metrics
from nosgate.cli.terminal import figure, print_json, print_table, printable
from nosgate.commands import audit as auditing
from nosgate.settings.load import describe_settings
from nosgate.store.files import read_document
from nosgate.store.partition import Partition, data_folder, stored_partitions
from nosgate.store.site import find_site, stored_sites
from nosgate.store.versions import RUN

_MOST_ALERTS, _MOST_WORLD_KEYS = 20, 12


def audit(options: Namespace) -> None:
    if options.set or options.config:
        raise InputError("An audit uses the settings that the run recorded. Leave out --set and --config.")
    data = data_folder(options.data)
    if options.name and options.site:
        raise InputError("Give either the name of a world or capture, or --site.")
    if not options.name and not (options.site or stored_sites(data)):
        raise InputError("Name the world or capture to audit. `nosgate list` shows what is stored.")
    only_sites = {site.name for site in stored_sites(data)} - {partition.name for partition in stored_partitions(data)}
    if not options.name or options.name in only_sites:
        from nosgate.cli import site_audit

        site_audit.audit(find_site(data, options.name or options.site), options)
        return
    if options.alert is not None:
        raise InputError("--alert goes with --site.")
    partition = auditing.find_partition(data, options.name, options.seed)
    if options.against or options.against_seed is not None or options.against_data:
        _compare(partition, options)
        return
    result = auditing.audit(partition, options.recompute)
    if options.json:
        print_json(result)
    else:
        _print_audit(partition, result)
    if not result["ok"]:
        raise CheckError(
            f"The audit of {partition} failed:\n  "
            + "\n  ".join(result["problems"])
            + "\nRunning it again rebuilds what is unsound."
        )


def _print_audit(partition: Partition, result: dict[str, Any]) -> None:
    for entry in result["source"]:
        print(f"Source: {printable(entry['path'])}, sha256 {entry['sha256'][:12]}, {entry['status']}")
    if partition.kind == "worlds":
        print(
            "That is the world that ships, or your file as it was copied to world-files/ when it was last run by its path."
        )
    print()
    rows = [
        [
            row["table"],
            row["status"] + (f", rebuilt {row['recomputed']}" if "recomputed" in row else ""),
            figure(row.get("rows"), ","),
            row.get("sha256", "")[:12],
            ", ".join(row.get("inputs", ())) or "the source",
        ]
        for row in result["tables"]
    ]
    print_table(["table", "state", "rows", "sha256", "made from"], rows, "llr")
    if result["queue"]:
        _print_queue(result)
    for story in result["incidents"]:
        _print_story(partition, story)
    if result["alerts"]:
        print(f"\n{counted(len(result['alerts']), 'alert')}")
    for alert in result["alerts"][:_MOST_ALERTS]:
        print(f"  {format_time(alert['start_us'])} UTC  {printable(alert['reason'])}")
    if result["queue_metrics"]:
        print("\nQueueing delay in ms" + ", estimated from a flow log" * result["queue_metrics"][0]["is_estimate"])
        print_queue_metrics(result["queue_metrics"])
        tails = {
            (row["gating"], row["population"]): row["p999_ms"]
            for row in result["queue_metrics"]
            if row["p999_ms"] is not None
        }
        for name in (name for name in result["settings"]["detectors"] if (name, "collateral") in tails):
            changes = (tails[name, group] - tails["none", group] for group in ("all", "collateral"))
            print(
                "The gates of {} change p99.9 by {:+,.2f} ms, and that of benign packets by {:+,.2f} ms.".format(
                    name, *changes
                )
            )
    _print_gates(result["gates"])
    for tail in result["tails"]:
        _print_tail(tail)
    print("", *map(printable, result["remarks"]), sep="\n")
    if result["ok"]:
        print(f"The audit of {printable(partition)} passed.")


def _print_story(partition: Partition, story: dict[str, Any]) -> None:
    achieved, asked = story["achieved"], story["asked"]
    start = (
        f"{achieved['start_us'] / SECOND_US:g} s"
        if partition.kind == "worlds"
        else f"{format_time(achieved['start_us'])} UTC"
    )
    who = achieved["address"] or f"flow {achieved['flow_id']}"
    length = format_duration((achieved["end_us"] - achieved["start_us"]) / SECOND_US)
    what = f"{printable(achieved['kind'] or '')} {who}".strip()
    print(f"\nIncident {story['incident_id']}: {what}, from {start} for {length}")
    if asked:
        print(
            f"  asked       at least {asked['r_min_bytes']:,} bytes, distortion at most {asked['epsilon_s']:.4g} s, "
            f"added delay at most {asked['delta_q_s']:.4g} s"
        )
        for label, own in (
            ("achieved" if achieved["feasible"] else "best try", achieved),
            ("remeasured", story["remeasured"]),
        ):
            if own:
                distortion, added = (figure(own[name], ".4g") or "none" for name in ("distortion_s", "added_delay_s"))
                print(f"  {label:<11} {own['bytes']:,} bytes, distortion {distortion} s, added delay {added} s")
        print(f"  the flow's own benign distortion is {achieved['benign_distortion_s']:.4g} s")
        if not achieved["feasible"]:
            print(f"  infeasible: it cannot meet {achieved['unmet']}, so its flow stayed benign")
    print("  Times from its start:")
    for response in story["responses"]:
        alarm = (
            "no alarm" if response["first_alarm_s"] is None else f"first alarm after {response['first_alarm_s']:g} s"
        )
        spans = [
            f"from {(start - achieved['start_us']) / SECOND_US:g} s to {(end - achieved['start_us']) / SECOND_US:g} s"
            for start, end in response["gates_us"]
        ]
        listed = f": {', '.join(spans[:4])}{', …' * (len(spans) > 4)}" if spans else ""
        print(f"  {response['detector']:<11} {alarm}; {counted(len(spans), 'gate')}{listed}")
    if story["delays"]:
        print("  Delay in ms on its link while it lasted, and the change that gates made:")
        _print_incident_delays(story["delays"])


def _print_incident_delays(rows: list[dict[str, Any]]) -> None:
    metrics = {(row["gating"], row["population"]): row for row in rows}
    columns = [(population, name) for population in ("collateral", "all") for name in ("mean_ms", "p999_ms")]

    def cell(gating: str, population: str, name: str) -> str | None:
        own, ungated = metrics[gating, population][name], metrics["none", population][name]
        if gating == "none" or None in (own, ungated):
            return figure(own, ",.2f")
        return f"{own:,.2f} ({own - ungated:+,.2f})"

    gatings = [gating for gating, population in metrics if population == "all" and gating != "fifo"]
    has_loss = any(row["loss_rate"] for row in rows)
    print_table(
        ["", "benign mean", "benign p99.9", "all mean", "all p99.9", *["benign lost", "all lost"] * has_loss],
        [
            [
                gating_name(gating),
                *(cell(gating, *column) for column in columns),
                *[figure(metrics[gating, each]["loss_rate"], ".2%") for each in ("collateral", "all")] * has_loss,
            ]
            for gating in gatings
        ],
        "lrrrr" + "rr" * has_loss,
        indent="    ",
    )


def _print_queue(result: dict[str, Any]) -> None:
    queue = result["queue"]
    print(
        f"\nA gate gives a flow the weight ω₋ = {queue['weight']:g} in place of 1, and lasts T_g = "
        f"{queue['quarantine_s']:g} s after the last alarm that renews it.\n"
        f"Changed settings: {printable(describe_settings(result['changed_settings'])) or 'none'}\n"
        f"The links have {describe_buffer(queue['buffer_ms'])}."
    )
    for name, rate in queue["link_bps"].items():
        busiest_bps = queue["busiest_second_bps"].get(name)
        offered = f"; its busiest second brought {format_bits_per_s(busiest_bps)}" if busiest_bps else ""
        print(f"  {name}: {format_bits_per_s(rate)}{' (assumed)' * (name in queue['assumed_links'])}{offered}")


def _print_gates(rows: list[dict[str, Any]]) -> None:
    if rows:
        print("\nGates in the test segment. A true one overlaps an incident on its flow or device.")
        print_table(
            ["detector", "true gates", "for", "false gates", "for"],
            [
                [
                    row["detector"],
                    *(
                        cell
                        for kind in ("true", "false")
                        for cell in (f"{row[f'{kind}_gates']:,}", format_duration(row[f"{kind}_gated_s"]))
                    ),
                ]
                for row in rows
            ],
            "lrrrr",
        )


def _print_tail(tail: dict[str, Any]) -> None:
    noun = "packet" if tail["population"] == "all" else "benign packet"

    def part(packets: int) -> str:
        return f"{packets / tail['packets']:.0%}"

    malicious = f" {part(tail['malicious_packets'])} are malicious." * (tail["population"] == "all")
    print(
        f"\nThe tail, {gating_name(tail['gating'])}: {counted(tail['packets'], noun)} waited over "
        f"{tail['p999_ms']:,.2f} ms.{malicious} {part(tail['gated_benign_packets'])} are benign and under a gate."
    )
    for flow in tail["flows"]:
        attacked = ", malicious" * bool(flow["malicious_packets"])
        print(f"  {part(flow['packets']):>4}  flow {flow['flow_id']}: {printable(flow['name'])}{attacked}")


def _compare(partition: Partition, options: Namespace) -> None:
    if options.against == "previous" and not options.against_data:
        other = read_document(partition.folder / "previous.json", RUN)
        if other is None:
            raise InputError(f"{partition} has been run with one set of settings only, so there is no previous run.")
    else:
        seed = options.seed if options.against_seed is None else options.against_seed
        other = auditing.find_partition(
            data_folder(options.against_data or options.data), options.against or options.name, seed
        ).published()
    result = auditing.compare(partition.published() or {}, other or {})
    if options.json:
        print_json(result)
        return
    differing = [*result["settings"].items(), *itertools.islice(result["world_keys"].items(), _MOST_WORLD_KEYS)]
    print_table(["setting or key of the world", "this run", "the other"], [[key, *values] for key, values in differing])
    if len(result["world_keys"]) > _MOST_WORLD_KEYS:
        print("… and more keys of the world, which --json lists")
    print()
    print_table(
        ["table that differs", "because of"],
        [[table, ", ".join(causes)] for table, causes in result["different_tables"].items()],
    )
    print(f"\nThe same in both: {', '.join(result['same_tables']) or 'nothing'}")
    if result["only_in_one"]:
        print(f"In one run only: {', '.join(result['only_in_one'])}")
