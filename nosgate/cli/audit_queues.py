"""The part of `nosgate audit` that tells how the queue figures come about."""

from typing import Any

from nosgate.basics.clock import SECOND_US, format_duration, format_time
from nosgate.basics.units import counted, format_bits_per_s
from nosgate.cli.common import describe_buffer, gating_name, print_queue_metrics
from nosgate.cli.terminal import figure, print_table, printable
from nosgate.settings.load import describe_settings


def print_explanation(result: dict[str, Any], is_world: bool) -> None:
    if result["queue"]:
        _print_queue(result)
    for story in result["incidents"]:
        _print_story(story, is_world)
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


def _print_story(story: dict[str, Any], is_world: bool) -> None:
    achieved, asked = story["achieved"], story["asked"]
    start = f"{achieved['start_us'] / SECOND_US:g} s" if is_world else f"{format_time(achieved['start_us'])} UTC"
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
