"""Imports point one way, and no folder grows past what a newcomer can take in."""

import ast
import graphlib

import pytest

from tests.shared_data import ROOT

PACKAGE = ROOT / "gpuipm"
#: For a folder, its parts from the top down. A part may import only those in later rows.
LAYERS = {
    "": [
        "cli",
        "throughput",
        "interfaces gallery",
        "io",
        "batch",
        "conic groups",
        "sdp flow discrepancy",
        "laplacian engine notation",
        "backend",
        "sparse",
        "loops",
        "arrays",
    ],
    "sdp": [
        "solve",
        "plan",
        "prepared small diagnosis",
        "referee",
        "methods",
        "equations",
        "model",
        "cones presolve certificate",
        "equilibration",
        "data result options",
    ],
    "sdp.methods": ["cost_model", "primal_dual barrier splitting low_rank", "tracker"],
    "flow": [
        "solve",
        "methods crossover",
        "reduction certificate",
        "search",
        "incidence network result",
    ],
    "groups": ["solve", "best", "draws", "adjustments covariates", "design values", "sizes cells"],
    "io.tables": [
        "numbers writing",
        "table sheets",
        "layout delimited workbook",
        "headings summaries separator",
        "grid",
    ],
    "discrepancy": ["solve rounding", "methods", "incumbent", "family"],
    "backend": [
        "selection",
        "selfcheck costs",
        "cuda",
        "cpu",
        "base",
    ],
}


def imports():
    """Each pair of a module and a module or name that it imports."""
    for path in PACKAGE.rglob("*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                yield from ((module, f"{node.module}.{alias.name}") for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from ((module, alias.name) for alias in node.names)
            elif isinstance(node, ast.Call) and ast.unparse(node.func) == "lazy.module":
                yield module, node.args[0].value


@pytest.mark.parametrize("folder", LAYERS)
def test_imports_point_down(folder):
    prefix = f"gpuipm.{folder}." if folder else "gpuipm."
    depth = {part: i for i, row in enumerate(LAYERS[folder]) for part in row.split()}
    uses = {}
    for pair in imports():
        user, used = (name.removeprefix(prefix).split(".")[0] for name in pair)
        if all(name.startswith(prefix) for name in pair) and user != used:
            assert user not in depth or used not in depth or depth[user] < depth[used], pair
            uses.setdefault(user, set()).add(used)
    assert len(uses) > 1
    if folder:
        graphlib.TopologicalSorter(uses).prepare()  # Raises if there is a cycle.


def test_the_primal_dual_method_knows_no_cone_by_name():
    used = {name for module, name in imports() if ".methods.primal_dual" in module}
    assert {name.split(".")[3] for name in used if ".sdp.cones." in name} == {"base"}


def test_every_late_import_is_shielded():
    for path in PACKAGE.rglob("*.py"):
        tree = ast.parse(text := path.read_text())
        functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]
        inner = [node for function in functions for node in ast.walk(function)]
        assert not any(isinstance(node, ast.Import | ast.ImportFrom) for node in inner), path
        assert "import_module" not in text or path.name == "lazy.py", path


def test_folders_are_small_and_say_what_they_hold():
    for index in PACKAGE.rglob("__init__.py"):
        assert len(list(index.parent.glob("*.py"))) <= 12, index.parent
        assert ast.get_docstring(ast.parse(index.read_text()))
