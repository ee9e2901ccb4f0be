"""A burst of connections that are answered, as in an attack on a web server."""

from nosgate.rules.language.calls import Calls
from nosgate.rules.language.peers import is_outside
from nosgate.rules.language.rule import Guard, Limit, Rule
from nosgate.rules.language.terms import is_answered_call

RULE = Rule(
    name="flood-of-calls",
    kind="flood",
    counts=is_answered_call,
    limits=(
        Limit(
            span_s=10,
            any_device=600,
            least=60,
            guard=Guard("outside", is_answered_call & is_outside, least_share=0.5),
            why="The heaviest web pages open a few hundred connections, and a small device a handful.",
            example=Calls(every_s=0.01, for_s=10, port=80),
        ),
        Limit(
            span_s=15,
            any_device=600,
            why="Inside the LAN, even a small device makes a hundred calls in a burst of UPnP.",
            example=Calls(every_s=0.01, for_s=10, port=80, is_on_lan=True),
        ),
    ),
    sentence="opened {count} connections to {whom} in {span}",
    advice="It may be taking part in an attack on that host. Unplug it, reset it and update it.",
    must_not_fire={
        "the calls of a start-up": Calls(every_s=0.1, for_s=3, hosts=5),
        "a burst of UPnP": Calls(every_s=0.05, for_s=10, port=5000, is_on_lan=True),
    },
)
