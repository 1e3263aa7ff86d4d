"""NetworkX's own tests of flows, connectivity and cuts, with our flow_func among theirs."""

import importlib
import inspect
import warnings

import pytest

from gpuipm.interfaces.networkx import flow_func

MODULES = [
    "flow.tests.test_maxflow",
    "flow.tests.test_gomory_hu",
    "connectivity.tests.test_connectivity",
    "connectivity.tests.test_cuts",
    "connectivity.tests.test_disjoint_paths",
    "connectivity.tests.test_kcutsets",
]


def cases():
    for name in MODULES:
        with warnings.catch_warnings(action="ignore"):  # They use marks that we do not declare.
            module = importlib.import_module(f"networkx.algorithms.{name}")
        owners = [module, *(kind() for key, kind in vars(module).items() if key.startswith("Test"))]
        for owner in owners:
            for key, test in inspect.getmembers(owner, inspect.isroutine):
                is_plain = key.startswith("test_") and not hasattr(test, "pytestmark")
                source = inspect.getsource(test) if is_plain else ""
                if "flow_funcs" in source or "compare_flows" in source:
                    yield pytest.param(module, test, id=f"{name.split('_', 1)[1]}-{key}")


@pytest.mark.parametrize(("module", "test"), list(cases()))
def test_theirs(monkeypatch, module, test):
    monkeypatch.setattr(module, "flow_funcs", type(module.flow_funcs)([flow_func]))
    getattr(getattr(test, "__self__", None), "setup_method", dict)()
    test()
