"""Calls to many new hosts that do not answer."""

from nosgate.rules.language.calls import UDP, Calls
from nosgate.rules.language.rule import HOUR_S, MINUTE_S, Guard, Limit, Rule
from nosgate.rules.language.terms import reaches_new_peer, silent_new_peers

# A browser's calls are pending for a moment too, but most of them are answered. Over hours a scan may hide among more.
_FEW_ANSWER = Guard("reached", reaches_new_peer, most_share=0.5)


def _probes(every_s: float, for_s: float) -> Calls:
    return Calls(every_s=every_s, for_s=for_s, port=23, hosts=10_000, is_answered=False)


RULE = Rule(
    name="scan",
    kind="scan",
    counts=silent_new_peers,
    limits=(
        Limit(
            span_s=10,
            any_device=50,
            least=20,
            guard=_FEW_ANSWER,
            suits_computers=True,
            why="Worms try tens of hosts a second. A web page has a few dead trackers.",
            example=_probes(0.1, 20),
        ),
        Limit(
            span_s=MINUTE_S,
            any_device=60,
            least=20,
            guard=_FEW_ANSWER,
            suits_computers=True,
            why="No home device fails to reach a new host every second for a minute.",
            example=_probes(1, 120),
        ),
        Limit(
            span_s=10 * MINUTE_S,
            any_device=200,
            least=20,
            guard=_FEW_ANSWER,
            suits_computers=True,
            why="A device that is cut off runs through its list of servers, which is shorter than this.",
            example=_probes(10, 1200),
        ),
        Limit(
            span_s=HOUR_S,
            least=25,
            busy_steps=3,
            suits_computers=True,
            why="A slow scan goes on through the whole hour, where a failed update is one burst.",
            example=_probes(90, 2 * HOUR_S),
        ),
        Limit(
            span_s=4 * HOUR_S,
            least=12,
            busy_steps=7,
            suits_computers=True,
            why="A few dead hosts are usual, but not a new one in most steps of four hours.",
            example=_probes(600, 5 * HOUR_S),
        ),
    ),
    sentence="tried {count} new hosts on {ports} (such as {peer}) without an answer in {span}",
    advice="Unless you ran a network scanner on it, it is probably infected. Unplug it, reset it and update it.",
    same_targets="networks",
    must_not_fire={
        "a camera that reaches out to its viewers": Calls(
            every_s=2, for_s=120, hosts=60, proto=UDP, port=40_000, ports=60, is_answered=False
        ),
        "many ports of a few hosts": Calls(every_s=0.1, for_s=20, hosts=5, ports=199, is_answered=False),
        "a cloud that is down, at many addresses": Calls(
            every_s=0.1, for_s=20, hosts=200, peer_name="{n}.cloud.example", is_answered=False
        ),
        "as many calls that are answered": Calls(every_s=0.1, for_s=20, hosts=200),
        "retries to one host": Calls(every_s=0.1, for_s=600, is_answered=False),
    },
)
