"""Loops are compiled only when that pays, and give the same bits either way."""

import numpy as np
import pytest

import gpuipm
from gpuipm.loops.compiled import TieredLoop
from tests.processes import python
from tests.shared_data import ROOT


@pytest.mark.parametrize(
    "command", ["sdp petersen_theta.dat-s", "flow pipes.max", "signs shops.csv --transpose"]
)
def test_small_files_load_no_compiler(command):
    code = f"from gpuipm.cli.main import main; assert main({command.split()}) == 0; import sys; "
    python(code + "assert 'numba' not in sys.modules", cwd=ROOT / "examples")


@pytest.mark.parametrize("method", ["pseudoflow", "primal-dual"])
@pytest.mark.parametrize("seed", range(6))
def test_interpreted_and_compiled_flows_are_the_same(monkeypatch, seed, method):
    rng = np.random.default_rng(seed)
    tails, heads = rng.integers(90, size=(2, 400))
    tails[:80], heads[:80] = 5, np.arange(10, 90)  # A hub, whose neighbours must be sorted.
    capacities = [rng.integers(9, size=400), rng.random(400), rng.integers(2**57, size=400)]
    network = gpuipm.FlowNetwork(tails, heads, capacities[seed % 3], directed=seed < 3)
    results = []
    for form in ("_function", "dispatcher"):
        monkeypatch.setattr(TieredLoop, "__call__", lambda self, *a, f=form: getattr(self, f)(*a))
        with np.errstate(all="ignore"):
            results.append(gpuipm.max_flow(network, 0, 1, method=method))
    assert results[0].interior_value == results[1].interior_value
    assert (results[0].interior_value > 0) == (method == "primal-dual")
    assert results[0].flow.any()
    np.testing.assert_array_equal(results[0].flow, results[1].flow)
