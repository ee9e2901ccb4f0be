"""The worked trace in ../shared/golden, within its stated tolerances."""

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from shared_files import SHARED, needs_shared

from nosgate.basics.arrays import with_columns
from nosgate.paper.detectors.gating import Spans, alarm_runs, gates_of
from nosgate.paper.detectors.nos import NosDetector
from nosgate.paper.detectors.scan import Scanner, pack_rows
from nosgate.paper.detectors.thresholds import Pools
from nosgate.paper.features import contract_features
from nosgate.paper.features.group import Links
from nosgate.paper.features.windows import Featuriser
from nosgate.paper.replay import Gating, Link, busy_periods
from nosgate.settings.load import settings_from

pytestmark = needs_shared
NAMES, BURN_IN, WINDOWS, FLOWS = contract_features("full"), 720, 1200, 8


def golden(name):
    path = SHARED / "golden" / name
    return pl.read_csv(path) if name.endswith("csv") else pl.read_parquet(path)


@pytest.fixture(scope="module")
def links():
    flows, w = golden("flows.csv"), golden("contention.csv").sort("flow_id")
    device = flows["device"].str.tail(1).cast(pl.Int32).to_numpy()
    return Links(
        np.full(2, 200_000.0), device, flows["clique"].cast(pl.Int32).to_numpy(), tuple(c.to_numpy() for c in w)
    )


@pytest.fixture(scope="module")
def features(links):
    return Featuriser(links).features(golden("packets.parquet").to_arrow(), 0, WINDOWS)


def scan(features, links, **nos):
    settings = settings_from({"nos": nos})
    [batch] = Scanner(settings.normaliser, NAMES, links, 0, BURN_IN).batches(pack_rows(features, NAMES), WINDOWS)
    return NosDetector(0, settings.nos, links).advance(batch)


@pytest.mark.parametrize("name", NAMES)
def test_features(features, name):
    np.testing.assert_allclose(features[name], golden("features.parquet")[name], rtol=1e-5, atol=1e-12)


def test_states(features, links):
    expected = golden("scores.parquet")
    for name, values in zip(("evidence", "v", "u"), scan(features, links), strict=True):
        np.testing.assert_allclose(values, expected[name], rtol=1e-3, atol=1e-5)
    np.testing.assert_allclose(
        scan(features, links, g=0.2, r=0.1, v_max=3)[1], expected["v_coupled"], rtol=1e-3, atol=1e-5
    )


def test_thresholds_alarms_and_gates(features, links):
    v, flow, window = scan(features, links)[1], features["flow_id"].to_numpy(), features["window_id"].to_numpy()
    pools = Pools()
    pools.add(flow[window < BURN_IN], v[window < BURN_IN])
    threshold = pools.limits(0.99, FLOWS, 1, falls_back=False).threshold
    np.testing.assert_allclose(threshold, golden("flows.csv")["threshold"], rtol=1e-3)
    is_alarm = (v > threshold[flow]) & (window >= BURN_IN)
    assert is_alarm.tolist() == golden("scores.parquet")["alarm"].to_list()
    runs = alarm_runs(flow[is_alarm], window[is_alarm])
    gates = gates_of(runs, np.full(len(runs.key), WINDOWS), settings_from().gate)
    assert np.transpose(gates).tolist() == golden("gates.csv").to_numpy().tolist()


@pytest.mark.parametrize("chunk_rows", [100_000, 97])
def test_delays(links, chunk_rows):
    expected = golden("packets.parquet")
    packets = with_columns(
        expected.select("ts_us", "flow_id", "size").to_arrow(),
        packet_id=np.arange(len(expected)),
        clique_id=links.flow_clique[expected["flow_id"].to_numpy()],
    )
    gating = Gating(Spans.merged(*golden("gates.csv").to_numpy().T), weight=1 / 16)
    ungated, gated = np.full((2, len(packets)), np.nan)
    chunks = [pa.Table.from_batches([batch]) for batch in packets.to_batches(chunk_rows)]
    for periods in busy_periods(chunks, list(map(Link, links.link_bps))):
        ungated[periods.arrivals.packet_id] = plain = periods.wfq_us(Gating())
        gated[periods.arrivals.packet_id] = periods.wfq_us(gating, plain)
    np.testing.assert_allclose(ungated, expected["delay_ungated_us"], rtol=0, atol=1)
    np.testing.assert_allclose(gated, expected["delay_gated_us"], rtol=0, atol=1)
