"""A description of gpuipm's public surface, and the command that records one for a release.

Run `python -m tests.released.surface FOLDER` with the released code, in its own checkout.
"""

import argparse
import contextlib
import dataclasses
import enum
import inspect
import io
import json
import pickle
import re
import sys
import tempfile
from pathlib import Path
from unittest import mock

import cvxpy as cp
import numpy as np
import scipy.io
import scipy.sparse

import gpuipm
from docs import reference
from gpuipm.cli.main import main

#: What the manual says of the classes that are not dataclasses.
ATTRIBUTES = {
    "SDP": ["b", "block_sizes", "num_constraints", "num_free", "minimize"],
    "FlowNetwork": ["tails", "heads", "capacities", "num_nodes", "num_arcs", "directed"],
    "ConeProgram": ["q", "A", "b", "cones", "P", "offset"],
    "ConeSolver": ["problem"],
}
METHODS = ["SDP.from_blocks", "FlowNetwork.from_matrix", "ConeSolver.solve", "ConeSolver.gradient"]
INTERFACES = [
    "interfaces.cvxpy.GPUIPM",
    "interfaces.networkx.flow_func",
    "interfaces.cvxpy.register",
    "interfaces.picos.GPUIPM",
    "interfaces.cvxpy.solve_batch",
    "interfaces.cvxpylayers.GPUIPM",
]
#: The variable of the model whose batch is stored.
VARIABLE = cp.Variable(2, var_id=10**9)
INPUTS = {
    "in.max": "p max 4 5\nn 1 s\nn 4 t\na 1 2 4\na 1 3 2\na 2 3 1\na 2 4 1\na 3 4 3\n",
    "in.csv": "a,b,c\n1,2,3\n4,1,5\n",
    "units.csv": "name,age,sex\n"
    + "".join(f"u{k},{20 + 7 * k % 31}.5,{'fm'[k % 2]}\n" for k in range(8)),
    "empty.dat-s": "1\n1\n-1\n-1\n1 1 1 1 1\n",
    "in.cbf": "VER\n3\nOBJSENSE\nMIN\nVAR\n1 1\nF 1\nCON\n1 1\nL+ 1\n"
    "OBJACOORD\n1\n0 2\nACOORD\n1\n0 0 1\nBCOORD\n1\n0 -3\n",
}
COMMANDS = [
    "sdp problem.dat-s --json -o problem.sol",
    "sdp problem.dat-s --json --max-iterations 1",
    "sdp empty.dat-s --json",
    "sdp missing.dat-s",
    "flow in.max --json -o flow.sol",
    "flow in.csv",
    "signs in.csv --json -o signs.txt",
    "signs in.csv --json -o signs.npy",
    "doctor --json",
    "split units.csv --json --seed 1 --strata sex -o groups.csv",
    "split units.csv --json --seed 1 --groups drug=1,placebo=3 -o groups.tsv",
    "split units.csv --json --seed 1 --method best -o groups.xlsx",
    "split units.csv --groups 9",
    "bench --json -q --order 9",
    "sdp in.cbf --json -o cone.sol",
]


def find(dotted):
    value = gpuipm
    for name in dotted.split("."):
        value = getattr(value, name)
    return value


def describe(value):
    """A function's parameters; an enum's values; or a class's bases and parameters."""
    if isinstance(value, enum.EnumMeta):
        return {"members": {member.name: member.value for member in value}}
    if inspect.isclass(value) and issubclass(value, Exception):
        return {"bases": [base.__name__ for base in value.__mro__]}
    if not callable(value) or (dataclasses.is_dataclass(value) and value is not gpuipm.Cones):
        return {}  # Users read a result, and do not make one.
    parameters = inspect.signature(value).parameters.values()
    return {"parameters": [[p.name, p.kind.name, repr(p.default)] for p in parameters]}


def flags():
    """For each command and each spelling of a flag: its default, arity and choices."""
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        parse.side_effect = SystemExit
        with contextlib.suppress(SystemExit):
            main([])
    parsers = {"gpuipm": parse.call_args.args[0]}
    parsers |= parsers["gpuipm"]._subparsers._group_actions[0].choices
    return {
        f"{command} {spelling}": [repr(action.default), action.nargs, list(action.choices or ())]
        for command, parser in parsers.items()
        for action in parser._actions
        for spelling in action.option_strings or [action.dest]
    }


def run(command):
    """A command's exit code, and its JSON."""
    with contextlib.redirect_stdout(io.StringIO()) as output:
        code = main(command.split())
    return code, json.loads(output.getvalue() or "{}")


def public_fields(value):
    """What the manual documents of a problem or a result, as plain JSON."""
    if scipy.sparse.issparse(value):
        return public_fields([value.data, value.toarray()])
    if dataclasses.is_dataclass(value):
        names = list(reference.fields(type(value)))
    else:
        names = ATTRIBUTES.get(type(value).__name__)
    if names:
        fields = {name: public_fields(getattr(value, name)) for name in names}
        return {"class": type(value).__name__, **fields}
    if isinstance(value, np.ndarray):
        return {"dtype": value.dtype.name, "values": repr(value.tolist())}
    if isinstance(value, dict):
        return {str(key): public_fields(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [public_fields(item) for item in value]
    return repr(value)


def problems():
    """One of each class, with each way of storing an SDP."""
    C, zero = np.array([[2.0, 1.0], [1.0, 2.0]]), np.zeros((2, 2))
    units = [np.diag(row) for row in np.eye(6)]
    return {
        "sdp_dense": gpuipm.gallery.dense_sdp(3, 2),
        "sdp_sparse": gpuipm.SDP(np.eye(6, k=1) + np.eye(6, k=-1), units, np.ones(6)),
        "sdp_complex": gpuipm.SDP([[1, 2j], [-2j, 0]], [np.eye(2)], [1]),
        "sdp_free": gpuipm.SDP.from_blocks(
            [(C, [np.eye(2), zero]), ([5], [[1], [-1]])],
            [1, 2],
            free=([1], [[0], [1]]),
            minimize=True,
        ),
        "sdp_infeasible": gpuipm.SDP(C, [np.eye(2)], [-1]),
        "sdp_cones": gpuipm.SDP.from_blocks(
            [(C, [np.eye(2), zero, zero, zero])],
            [1, 3, 1, 1],
            second_order=[([1, 0], [[0, 0], [0, 1], [0, 0], [0, 0]])],
            exponential=[([0, 0, 1], [[0, 0, 0], [0, 0, 0], [1, 0, 0], [0, 1, 0]])],
            minimize=True,
        ),
        "sdp_arrows": sedumi_problem(),
        "network_whole": gpuipm.FlowNetwork([0, 0, 2], [2, 1, 1], [2**60 + 1, 2, np.inf]),
        "network_float": gpuipm.FlowNetwork([2, 2], [0, 1], [0.5, 1.5], directed=False),
    }


def samples():
    """Those, and a result of each class."""
    found, C = problems(), np.array([[2.0, 1.0], [1.0, 2.0]])
    found |= {f"result_of_{name}": solve(problem) for name, problem in found.items()}
    found["signing"] = gpuipm.minimize_discrepancy(gpuipm.gallery.hadamard(4), method="walk")
    found["potentials"] = gpuipm.solve_laplacian([[1, -1], [-1, 1]], [1, -1])
    found["cut"] = gpuipm.max_cut(1 - np.eye(3))
    found["factored"] = gpuipm.solve_sdp(found["sdp_sparse"], method="low-rank")
    progress, b = [], [[1], [-1], [np.nan]]
    found["batch"] = gpuipm.solve_sdp_batch(C, [np.eye(2)], b, callback=progress.append)
    found["batch_of_blocks"] = gpuipm.solve_sdp_batch([(C, [np.eye(2)])], [[2]])
    found["batch_progress"] = progress[-1]
    table = gpuipm.gallery.patients(12)
    found["split"] = gpuipm.split(table, {"drug": 1, "placebo": 2}, columns=["age"], seed=0)
    found["draws"] = gpuipm.split(table, columns=["age", "sex"], draws=2, seed=0)
    return found | cone_samples()


def cone_samples():
    """A program with every kind of cone, a solver, and each kind of result."""
    cones = gpuipm.Cones(1, 2, [3], [2], 1, [0.3])
    b = np.array([1, 2, np.inf, 2, 0, 0, 1, 0, 1, 0, 1, 3, 1, 1, 0])
    A = np.cos(np.arange(15 * 4.0) ** 2).reshape(15, 4).round(2)
    program = gpuipm.ConeProgram([1, -2, 0.5, 0], A, b, cones, P=np.eye(4), offset=3)
    solver, q = gpuipm.ConeSolver(program, tol=1e-8), [[1, 2, 3, 4], [0, 1, 0, 1], [np.nan] * 4]
    empty = gpuipm.ConeProgram([1], [[1], [-1]], [-1, 0], gpuipm.Cones(nonnegative=2))
    found = {"cones": cones, "cone_program": program, "cone_empty": empty, "solver": solver}
    found |= {f"result_of_{name}": solve(found[name]) for name in list(found)[1:]}
    for name, values in {"many": {"q": q}, "smoothed": {"q": q[0], "smoothing": 0.1}}.items():
        found[name] = solver.solve(**values)
        found[f"gradient_of_{name}"] = solver.gradient(found[name], x=np.ones(4))
    target = cp.Parameter(2)
    model = cp.Problem(cp.Minimize(cp.sum_squares(VARIABLE - target)), [VARIABLE >= 0])
    found["instances"] = gpuipm.interfaces.cvxpy.solve_batch(model, {target: [[1, -1], [2, 3]]})
    return found


def sedumi_problem():
    """One whose second-order cone is shown as a block."""
    data = {"A": [[0.0, 1, 0], [0, 0, 1]], "b": [3.0, 4], "c": [1.0, 0, 0], "K": {"q": 3}}
    with tempfile.TemporaryDirectory() as folder:
        scipy.io.savemat(path := Path(folder, "cone.mat"), data)
        return gpuipm.read_sdp(path)


def solve(problem):
    if isinstance(problem, gpuipm.ConeSolver):
        return problem.solve()
    if isinstance(problem, gpuipm.ConeProgram):
        return gpuipm.solve_conic(problem)
    is_sdp = isinstance(problem, gpuipm.SDP)
    return gpuipm.solve_sdp(problem) if is_sdp else gpuipm.max_flow(problem, 0, 1)


def record(folder):
    """Write the release's surface, its manual's examples, and files of each kind that it writes."""
    root = Path(gpuipm.__file__).parent.parent
    names = [*gpuipm.__all__, *(f"gallery.{name}" for name in gpuipm.gallery.__all__)]
    pages = [root / "README.md", *sorted(root.glob("docs/*.md"))]
    pages.remove(root / "docs" / "architecture.md")  # It shows private names.
    with contextlib.chdir(folder):
        for name, text in INPUTS.items():
            Path(name).write_text(text)
        gpuipm.write_sdp("problem.dat-s", problems()["sdp_free"])
        runs, objects = {command: run(command) for command in COMMANDS}, samples()
        Path("objects.pickle").write_bytes(pickle.dumps(objects))
        surface = {
            "names": {name: describe(find(name)) for name in names + METHODS + INTERFACES},
            "flags": flags(),
            "commands": {command: [code, sorted(keys)] for command, (code, keys) in runs.items()},
            "objects": {name: public_fields(value) for name, value in objects.items()},
            "examples": {
                page.name: re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
                for page in pages
            },
        }
        sections = (
            f'"{section}": {{\n'
            + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in items.items())
            + "\n}"
            for section, items in surface.items()
        )
        Path("surface.json").write_text("{" + ",\n".join(sections) + "}\n")


if __name__ == "__main__":
    record(sys.argv[1])
