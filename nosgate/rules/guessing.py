"""Many connections to remote shells and desktops, as when passwords are tried."""

import polars as pl

from nosgate.rules.language.calls import Calls
from nosgate.rules.language.peers import is_stranger
from nosgate.rules.language.rule import HOUR_S, MINUTE_S, Guard, Limit, Rule
from nosgate.rules.language.terms import (
    is_opening,
    is_tcp,
    silent_new_peers,
    tries_again,
)

_LOGIN_PORTS = [21, 22, 23, 2222, 2323, 3389, 5900]  # FTP, SSH, Telnet, their usual stand-ins, RDP and VNC
# Where most of the calls go to new hosts that stay silent, it is a scan.
_IS_NO_SCAN = Guard("silent", silent_new_peers, most_share=0.5)

RULE = Rule(
    name="guessing",
    kind="guessing",
    counts=is_opening & is_tcp & ~(tries_again & ~is_stranger) & pl.col("port").is_in(_LOGIN_PORTS),
    limits=(
        Limit(
            span_s=MINUTE_S,
            any_device=40,
            least=12,
            guard=_IS_NO_SCAN,
            why="A person or a backup logs in a few times a minute at most.",
            example=Calls(every_s=1, for_s=120, port=22),
        ),
        Limit(
            span_s=10 * MINUTE_S,
            any_device=120,
            least=25,
            guard=_IS_NO_SCAN,
            why="A script that retries gives up or slows down well before this.",
            example=Calls(every_s=12, for_s=900, port=22),
        ),
        Limit(
            span_s=4 * HOUR_S,
            least=20,
            busy_steps=7,
            guard=_IS_NO_SCAN,
            why="A patient attacker stays below a server's lock-out, but keeps at it for hours.",
            example=Calls(every_s=600, for_s=5 * HOUR_S, port=22),
        ),
    ),
    sentence="opened {count} login connections to {whom} in {span}",
    advice="Unless a script of yours does this, it is trying passwords on another machine. Unplug it, reset it and update it.",
    must_not_fire={
        "a few logins": Calls(every_s=10, for_s=60, port=22),
        "a scan of that port": Calls(every_s=1, for_s=120, port=22, hosts=120, is_answered=False),
    },
)
