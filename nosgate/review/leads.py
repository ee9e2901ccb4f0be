"""Rank the parties that devices keep in touch with. It needs no baseline, so it also finds what was always there.

A lead's score is its persistence, times the logarithm of its calls, times a factor for each thing that stands out.
"""

import polars as pl

from nosgate.basics.addresses import service_text
from nosgate.basics.clock import SECOND_US, format_duration
from nosgate.basics.names import shown_name
from nosgate.basics.ports import ALWAYS_ON_PORTS, COMMON_PORTS, DHCP_PORTS, DNS_PORT, NTP_PORT
from nosgate.basics.units import counted
from nosgate.engine.connections.domains import registrable_domains
from nosgate.store.files import Document

# A recording is cut into this many steps, within these bounds. A party must have traffic in a few of them.
_STEPS, _SHORTEST_STEP_S, _LONGEST_STEP_S, LEAST_STEPS = 48, 5, 1800, 4
# A party that has stood for so many steps has full persistence, however long the recording is.
_PERSISTENT_STEPS, _PERSISTENT_STEPS_IF_NEW = 24, 8
_MOST_FOR_A_DEVICE = 10
_REGULAR = 0.7  # from here on, the sentence gives the rhythm
_HEAVY_BYTES_A_MINUTE = 50_000
_LEAST_TALKATIVE_NAMES = 30
col = pl.col

_is_queries = col("party").str.starts_with("queries ")
_is_chore = (col("proto") == 17) & col("port").is_in([DNS_PORT, NTP_PORT, *DHCP_PORTS]) & ~_is_queries
# The usual pause must account for much of the time, or it is only the pace of some bursts.
_has_a_rhythm = (col("calls") >= 5) & (
    3 * col("calls") * col("pause_s") * SECOND_US >= col("last_us") - col("began_us")
)
_TRAITS = {
    "is_never_looked_up": col("device_looks_up") & ~col("is_looked_up") & ~col("is_on_lan") & ~_is_queries & ~_is_chore,
    "has_odd_port": col("proto").is_in([6, 17]) & ~col("port").is_in([*COMMON_PORTS, *DHCP_PORTS]) & ~col("is_on_lan"),
    "regularity": pl.when(_has_a_rhythm).then((1 - col("pause_spread_s") / col("pause_s")).clip(0)).fill_null(0),
}
# docs/alerts.md lists these. A condition that is null does not apply.
_FACTORS = (
    # Recorded implants mostly call an address directly, and often on a port of their own.
    (col("is_never_looked_up"), 2.0),
    (col("has_odd_port"), 2.0),
    # Ever new names under one domain carry data.
    (_is_queries, 3.0),
    # What began after the device had learnt is rare, and is what its owner does not know of yet.
    (col("is_new"), 3.0),
    # A service that several devices use is seldom one implant's.
    (col("other_devices") > 0, 0.7),
    # A vendor runs many services under its domain, and an implant one.
    (col("names_of_its_domain") >= 4, 0.7),
    # Chat, push and VPN programs hold these ports open, and often do not look their servers up.
    (col("port").is_in(ALWAYS_ON_PORTS), 0.5),
    # NTP, DHCP and DNS are regular on every device, and a server that controls malware is seldom on the LAN.
    (_is_chore, 0.15),
    (col("is_on_lan") & ~_is_queries, 0.25),
    # Commands to malware take few bytes, so heavy traffic is more likely a stream or a download.
    (col("bytes_a_minute") > _HEAVY_BYTES_A_MINUTE, 0.6),
)


def step_us_for(span_us: int) -> int:
    return min(max(span_us // _STEPS, _SHORTEST_STEP_S * SECOND_US), _LONGEST_STEP_S * SECOND_US)


def talkative_names(asked: pl.DataFrame) -> pl.DataFrame:
    """The names, with their `domain`, of domains under which a device hardly ever asks for the same name again."""
    asked = asked.with_columns(domain=registrable_domains(asked["dns_query"])).filter(
        ~col("domain").str.ends_with(".arpa")
    )
    names, queries = (each.over("device_id", "domain") for each in (pl.len(), pl.sum("queries")))
    return asked.filter(names >= _LEAST_TALKATIVE_NAMES, 3 * names >= queries).select(
        "device_id", "dns_query", "domain"
    )


def ranked_leads(habits: pl.DataFrame) -> pl.DataFrame:
    """From the rows of `sql/select_habits.sql`, with `device_ip`, `is_new`, and `has_company` if other devices have habits."""
    needed_steps = pl.when("is_new").then(_PERSISTENT_STEPS_IF_NEW).otherwise(_PERSISTENT_STEPS)
    persistence = col("steps") / pl.max_horizontal("spanned_steps", pl.min_horizontal("device_steps", needed_steps))
    # A connection that stays open counts as half a call in each step.
    score = persistence * (1 + col("steps") * (col("calls_a_step") + 0.5)).log() * (1 + col("regularity") / 2)
    for applies, factor in _FACTORS:
        score *= pl.when(applies).then(factor).otherwise(1)
    leads = habits.with_columns(**_TRAITS).with_columns(score=score.round(3))
    leads = leads.sort("score", "device_id", "party", descending=[True, False, False])
    leads = leads.filter(pl.int_range(pl.len()).over("device_id") < _MOST_FOR_A_DEVICE).with_row_index("rank", 1)
    return leads.with_columns(reason=pl.Series(map(_sentence, leads.iter_rows(named=True)), dtype=pl.String))


def _sentence(lead: Document) -> str:
    name, span = lead["peer_name"], format_duration((lead["last_us"] - lead["began_us"]) / SECOND_US)
    if lead["party"].startswith("queries "):
        said = f"asked for ever new names under {shown_name(name)}, {lead['calls']:,} times in {span}"
    else:
        peer = f"{shown_name(name)} at {lead['peer_ip']}" if name else lead["peer_ip"]
        peer += _and_others(lead["addresses"] - 1, "address", "addresses")
        service = service_text(lead["proto"], lead["port"]) + _and_others(lead["services"] - 1, "port", "ports")
        if 2 * lead["calls"] < lead["steps"]:
            said = f"held a connection open to {peer} on {service} for {span}"
        else:
            said = f"called {peer} on {service}, {counted(lead['calls'], 'time')} in {span}"
    if lead["regularity"] >= _REGULAR:
        said += f", about every {format_duration(lead['pause_s'])}"
    remarks = {
        "it never did so while it learnt": lead["is_new"],
        "it never looked that address up": lead["is_never_looked_up"],
        "the port is uncommon": lead["has_odd_port"],
        "nothing ever answered": not lead["is_answered"],
        "no other device does so": lead["has_company"] and not lead["other_devices"],
    }
    return "; ".join([f"{lead['device_ip']} {said}", *(remark for remark, applies in remarks.items() if applies)])


def _and_others(count: int, one: str, several: str) -> str:
    return f" and {count:,} other {one if count == 1 else several}" if count else ""
