"""Rows of lanes: their arithmetic, and what happens to a feature for which they have no room."""

import numba
import numpy as np
import pyarrow as pa
import pytest

from nosgate import InputError
from nosgate.paper.detectors.scan import KEY_COLUMNS, Scanner, pack_rows
from nosgate.paper.features import FEATURES, contract_features
from nosgate.paper.features.group import Links
from nosgate.settings.model import Normaliser
from nosgate.udfs import grid, normalise, signed
from nosgate.udfs.lanes import (
    WIDTH,
    aligned_rows,
    broadcast,
    load,
    maximum,
    minimum,
    sqrt,
    store,
    sum_lanes,
    zero_below,
)

LINKS = Links(np.array([1e6]))


@numba.njit
def every_operation(rows, out):
    a, b = load(rows, 0), load(rows, 1)
    results = (
        a + b,
        a - b,
        a * b,
        a / b,
        minimum(a, b),
        maximum(a, b),
        zero_below(a, b),
        sqrt(b),
        broadcast(sum_lanes(a)),
    )
    for row in range(len(results)):
        store(out, row, results[row])


@pytest.mark.parametrize("seed", range(3))
def test_each_operation_is_numpys(seed):
    random, out = np.random.default_rng(seed), aligned_rows(9)
    a, b = rows = np.array([random.normal(size=WIDTH), random.random(WIDTH)], np.float32)
    every_operation(rows, out)
    expected = [a + b, a - b, a * b, a / b, np.minimum(a, b), np.maximum(a, b), np.where(abs(a) < b, 0, a), np.sqrt(b)]
    assert np.array_equal(out[:-1], expected)
    np.testing.assert_allclose(out[-1], a.sum(), atol=1e-5)
    assert out.ctypes.data % 64 == 0


def features_table(count, rows=600):
    """One flow, with `count` features."""
    names = ("byte_rate", "q", *(f"feature_{number}" for number in range(3, count + 1)))
    values = np.random.default_rng(0).random((count, rows), np.float32)
    keys = dict.fromkeys(KEY_COLUMNS, np.zeros(rows, np.int64)) | {"window_id": np.arange(rows)}
    return pa.table(keys | dict(zip(names, values, strict=True))), names, values


@pytest.mark.parametrize("count", [2, WIDTH])
def test_packed_rows_are_the_columns_and_then_zeros(count):
    table, names, values = features_table(count)
    assert np.array_equal(pack_rows(table, names).features, np.pad(values.T, ((0, 0), (0, WIDTH - count))))


def test_every_contract_has_room():
    contracts = {contract for feature in FEATURES for contract in feature.contracts}
    assert all(len(contract_features(contract)) <= WIDTH for contract in contracts)


def test_one_feature_too_many_is_refused_by_name():
    table, names, _ = features_table(WIDTH + 1)
    message = f"room for {WIDTH}, so none for feature_{WIDTH + 1}"
    with pytest.raises(InputError, match=message):
        Scanner(Normaliser(), names, LINKS, 0, 10)
    with pytest.raises(InputError, match=message):
        pack_rows(table, names)


def test_no_kernel_takes_rows_of_another_width():
    steps, wide = grid.filled_part(grid.empty_steps(0), 0), np.zeros((1, WIDTH + 1), np.float32)
    rows, numbers = aligned_rows(1), np.zeros(1, np.float32)
    rule, moments, updates = normalise.Normaliser(0.1, 0.1, 1.0, 8.0, 0, False), rows[None], np.zeros(1, np.int64)
    for kernel, *arguments in [
        (normalise.normalise, steps, wide, rows, rule, moments, updates, rows),
        (normalise.normalise, steps, rows, wide, rule, moments, updates, rows),
        (normalise.normalise, steps, rows, rows, rule, wide[None], updates, rows),
        (normalise.normalise, steps, rows, rows, rule, moments, updates, wide),
        (normalise.euclidean_norms, wide, numbers),
        (signed.scan_signed, steps, wide, rows, numbers, numbers),
        (signed.scan_signed, steps, rows, wide, numbers, numbers),
    ]:
        with pytest.raises(ValueError, match="WIDTH"):
            kernel(*arguments)
    with pytest.raises(ValueError, match="more features"):
        grid.columns_to_rows(np.zeros((WIDTH + 1, 1), np.float32), 1.0, rows)
