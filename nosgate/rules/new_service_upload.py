"""A burst of data to a protocol and port that the device never used."""

import polars as pl

from nosgate.rules.language.calls import Calls
from nosgate.rules.language.peers import is_known_service
from nosgate.rules.language.rule import Limit, Rule
from nosgate.rules.language.terms import uploaded_bytes

RULE = Rule(
    name="new-service-upload",
    kind="upload",
    counts=pl.when(~is_known_service).then(uploaded_bytes),
    limits=(
        Limit(
            span_s=10,
            least=5e6,
            why="On a service that is new to the device, a third of the usual limit is already strange.",
            example=Calls(every_s=1, for_s=10, port=4444, sent_bytes=1_000_000),
        ),
    ),
    sentence="sent {size} to {whom}, a service that it never used, in {span}",
    advice="Check whether someone began to use a new feature of it. If not, unplug it, and change its passwords.",
    must_not_fire={"as much to its own service": Calls(every_s=1, for_s=10, hosts=0, port=8883, sent_bytes=1_000_000)},
)
