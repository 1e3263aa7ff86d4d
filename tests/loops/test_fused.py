"""Fused functions mean the same in Python, in machine code and in CUDA C++."""

import multiprocessing
import threading
import warnings
from typing import NamedTuple

import numpy as np
import pytest
import threadpoolctl

from gpuipm.arrays import to_host
from gpuipm.backend import CPU
from gpuipm.backend.cuda.translation import kernel_text
from gpuipm.loops.fused import Flags, Floats, Ints, Longs, Singles, fused, helper, sqrt

_OFFSET = -3


class Pair(NamedTuple):
    index: Ints
    values: Singles


@helper
def _digits(number: int) -> int:
    count = 0
    while number > 0:
        number, count = number // 10, count + 1
    return count


@helper
def _gathered(pair: Pair, i: int) -> float:
    return pair.values[pair.index[i]] / 3 + _digits(pair.index[i] * pair.index[i])


@fused("sum", "max", "min")
def _medley(
    i: int, pair: Pair, skip: Flags, out: Floats, whole: Longs, new: float
) -> tuple[float, float, float]:
    """`new` is a keyword of C++."""
    if skip[i] and not 2 <= i % 7 < 4:
        return 0.0, -1e9, 1e9
    total = 0
    for k in range(5, -1, -2):
        if k == 3:
            continue
        total += k / 2 if i & 1 else _OFFSET
    a, b = _gathered(pair, i), total
    a, b = b, a
    out[i] += max(a, -2) + sqrt(abs(b)) * new
    whole[i] = min(i << 2, 1000) ^ int(a)
    return out[i], b, b


@fused("sum", "max", "min")
def _three_ways(i: int, x: Floats) -> tuple[float, float, float]:
    return x[i], x[i], x[i]


@pytest.mark.parametrize("n", [0, 1, 300, 70_000])
def test_every_construct(engine, n):
    rng, i = np.random.default_rng(n), np.arange(n)
    index, values = rng.permutation(n).astype(np.int32), rng.normal(size=n).astype(np.float32)
    skip, out, whole = rng.random(n) < 0.3, engine.xp.ones(n), engine.put(0 * i)
    pair = Pair(engine.put(index), engine.put(values))
    reduced = engine.each(_medley, n, pair, engine.put(skip), out, whole, 0.5)

    on, a = ~skip | np.isin(i % 7, [2, 3]), np.where(i % 2, 3.0, -6.0)
    b = values.astype(float)[index] / 3 + [len(str(k * k)) * (k > 0) for k in index.tolist()]
    expected = 1 + on * (np.maximum(a, -2) + np.sqrt(abs(b)) / 2)
    np.testing.assert_allclose(to_host(out), expected, rtol=1e-13, atol=1e-14)
    np.testing.assert_array_equal(to_host(whole), on * (np.minimum(4 * i, 1000) ^ a.astype(int)))
    ends = np.where(on, b, -1e9).max(initial=-np.inf), np.where(on, b, 1e9).min(initial=np.inf)
    np.testing.assert_allclose(to_host(reduced), [expected[on].sum(), *ends])


@pytest.mark.parametrize("n", [5, 90_000])
def test_a_nan_survives_every_reduction(engine, n):
    x = np.where(np.arange(n) == 2, np.nan, 1.0)
    assert np.isnan(to_host(engine.each(_three_ways, n, engine.put(x)))).all()


def _sum_on_threads(threads):
    x = np.random.default_rng(0).normal(size=10**6)
    with threadpoolctl.threadpool_limits(threads):
        return CPU.each(_three_ways, len(x), x)[0]


def test_threads_change_no_bit_and_survive_forks_and_other_callers():
    sums = [_sum_on_threads(1), _sum_on_threads(3)]
    with warnings.catch_warnings(action="ignore"), multiprocessing.get_context("fork").Pool(1) as p:
        sums.append(p.apply_async(_sum_on_threads, [3]).get(60))
    caller = threading.Thread(target=lambda: sums.append(_sum_on_threads(3)))
    caller.start()
    caller.join()
    assert sums == [sums[0]] * 4


def test_arrays_that_would_be_misread_are_refused(engine):
    for x in (engine.xp.ones(4)[::2], engine.xp.ones(2, dtype=np.float32)):
        with pytest.raises(TypeError, match="x must be"):
            engine.each(_three_ways, 2, x)


@fused()
def _foreign(i: int, x: Floats) -> None:
    x[i] = [1.0][0]


def test_what_is_outside_the_language_is_named():
    with pytest.raises(SyntaxError, match=r"_foreign cannot be fused: \[1.0\]"):
        kernel_text(_foreign)
