"""A small device that has begun to browse. It is judged as a computer from then on, which its owner must hear of."""

from nosgate.rules.language.calls import Calls
from nosgate.rules.language.profiles import turns_computer
from nosgate.rules.language.rule import HOUR_S, MINUTE_S, Rule, Sign

RULE = Rule(
    name="browsing",
    kind="connections",
    limits=(
        Sign(
            name="turns computer",
            when=turns_computer,
            says="it is judged as one from now on, so fewer limits hold for it",
            lasts_s=MINUTE_S,
            why="Otherwise an implant could shed its device's limits by visiting some sites.",
            example=Calls(every_s=10, for_s=3 * HOUR_S, hosts=1000),
        ),
    ),
    sentence="has begun to visit many new sites, such as {peer}, as only a computer or a phone does; {sign}",
    advice="If it is a computer, a phone or a television, all is well. If not, unplug it, reset it and have it relearnt.",
    same_targets="none",
    must_not_fire={
        "one visit to many sites": Calls(every_s=10, for_s=10 * MINUTE_S, hosts=60),
        "a computer": Calls(every_s=10, for_s=3 * HOUR_S, hosts=1000, device="computer"),
    },
)
