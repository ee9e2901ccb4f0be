"""The features of a flow in a window. To add some, write a `FeatureGroup` and list it in `GROUPS`.

A contract has room for `WIDTH` features (`udfs/lanes.py`), and the scan refuses a larger one.
"""

from nosgate.features.contention import ContentionFeatures
from nosgate.features.dns import DnsFeatures
from nosgate.features.group import FeatureGroup
from nosgate.features.timing import TimingFeatures
from nosgate.features.tls import TlsFeatures

GROUPS: tuple[type[FeatureGroup], ...] = (TimingFeatures, ContentionFeatures, DnsFeatures, TlsFeatures)
FEATURES = tuple(feature for group in GROUPS for feature in group.features)


def contract_features(contract: str) -> tuple[str, ...]:
    return tuple(feature.name for feature in FEATURES if contract in feature.contracts)
