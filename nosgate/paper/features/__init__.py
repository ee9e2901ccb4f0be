"""The features of a flow in a window. To add some, write a `FeatureGroup` and list it in `GROUPS`.

A contract has room for `WIDTH` features (`udfs/lanes.py`), and the scan refuses a larger one.
"""

from nosgate.paper.features.contention import ContentionFeatures
from nosgate.paper.features.dns import DnsFeatures
from nosgate.paper.features.group import FeatureGroup
from nosgate.paper.features.timing import TimingFeatures
from nosgate.paper.features.tls import TlsFeatures

GROUPS: tuple[type[FeatureGroup], ...] = (TimingFeatures, ContentionFeatures, DnsFeatures, TlsFeatures)
FEATURES = tuple(feature for group in GROUPS for feature in group.features)


def contract_features(contract: str) -> tuple[str, ...]:
    return tuple(feature.name for feature in FEATURES if contract in feature.contracts)
