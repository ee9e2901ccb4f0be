"""Many connections to remote shells and desktops, as when passwords are tried."""

import polars as pl

from nosgate.rules.language.calls import Calls
from nosgate.rules.language.limits import in_bursts, lasting
from nosgate.rules.language.peers import is_stranger
from nosgate.rules.language.rule import Guard, Rule
from nosgate.rules.language.silence import silent_new_targets, tries_again
from nosgate.rules.language.terms import is_opening, is_tcp

_LOGIN_PORTS = [21, 22, 23, 2222, 2323, 3389, 5900]  # FTP, SSH, Telnet, their usual stand-ins, RDP and VNC
# Where most of the calls go to new targets that stay silent, it is a scan.
_IS_NO_SCAN = Guard("silent", silent_new_targets, most_share=0.5)
_LOGINS = Calls(every_s=10, for_s=60, port=22)

GUESSING = Rule(
    name="guessing",
    kind="guessing",
    counts=is_opening & is_tcp & ~(tries_again & ~is_stranger) & pl.col("port").is_in(_LOGIN_PORTS),
    limits=(
        # Not within ten seconds, since it takes longer to see that the hosts stay silent.
        *in_bursts(_LOGINS, 30, (12, 25), "A person or a backup logs in a few times at most.", guard=_IS_NO_SCAN)[1:],
        lasting(_LOGINS, 20, "A patient attacker stays below a server's lock-out for hours.", guard=_IS_NO_SCAN),
    ),
    sentence="opened {count} login connections to {whom} in {span}",
    advice="Unless a script of yours does this, it is trying passwords on another machine. Unplug it, reset it and update it.",
    must_not_fire={
        "a few logins": _LOGINS,
        "a scan of that port": Calls(every_s=1, for_s=120, port=22, hosts=120, is_answered=False),
    },
)
