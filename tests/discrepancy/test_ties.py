"""The seed chooses among equally good signings, and the answer is measured on the input."""

import collections
import itertools

import numpy as np
import pytest

import gpuipm
from gpuipm.discrepancy.methods import enumeration


@pytest.mark.parametrize("chunk", [2**19, 16])
@pytest.mark.parametrize("row", [[0.1, 0.1, 0.3, 0.3, 0.7, 0.2, 0.75], [0.0] * 4])
def test_every_optimal_signing_is_as_likely(monkeypatch, chunk, row):
    monkeypatch.setattr(enumeration, "_CHUNK_ENTRIES", chunk)
    signings = [x for x in itertools.product([-1, 1], repeat=len(row)) if abs(sum(x)) < 2]
    values = abs(np.array(signings) @ row)
    best = {x for x, value in zip(signings, values, strict=True) if value < values.min() + 1e-9}
    results = [
        gpuipm.minimize_discrepancy([row], equal_halves=True, seed=seed)
        for seed in range(40 * len(best))
    ]
    counts = collections.Counter(tuple(result.signs) for result in results)
    assert len(best) > 2
    assert set(counts) == best
    assert 15 < min(counts.values()) <= max(counts.values()) < 70
    assert all(result.optimal for result in results)


def test_integers_too_long_for_a_float_are_measured_exactly():
    result = gpuipm.minimize_discrepancy(np.array([[2**60 + 5, 2**60]]))
    assert result.discrepancy == 5
    assert result.lower_bound <= 5


def test_a_huge_row_does_not_make_a_signing_optimal():
    A = np.vstack([gpuipm.gallery.random_signs(60, 60), [1e13, 1e13] + [0] * 58])
    result = gpuipm.minimize_discrepancy(A)
    assert result.optimal == (result.discrepancy == result.lower_bound)
