"""`ConeSolver`: re-solves and batches beside Clarabel, and what a bad problem does."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
import threadpoolctl

import gpuipm
from gpuipm import ConeProgram, Cones, ConeSolver, InputError
from gpuipm.arrays import on_device, to_host
from gpuipm.engine import batches
from tests.conic import models
from tests.conic.test_solve import by_clarabel

PROBLEM = models.with_every_cone(2)
#: min x'P x / 2 + q'x, subject to x_0 + x_1 = 1 and x <= b.
SMALL = ConeProgram([1.0, 0], [[1, 1], [1, 0], [0, 1]], [1, 2, 2], Cones(1, 2), [[2, 1], [1, 2]])


def draw(N, problem=PROBLEM):
    rng = np.random.default_rng(N)
    return {
        "q": rng.normal(size=(N, len(problem.q))),
        "b": problem.b * rng.uniform(0.5, 2, (N, 1)),
        "A": problem.A.data * rng.uniform(0.5, 2, (N, problem.A.nnz)),
        "P": problem.P.data * rng.uniform(0.5, 2, (N, 1)),
        "offset": rng.normal(size=N),
    }


def program_with(q, b, A, P, offset, problem=PROBLEM):
    A, P = (
        scipy.sparse.csr_array((values, own.indices, own.indptr), own.shape)
        for values, own in ((A, problem.A), (P, problem.P))
    )
    return ConeProgram(q, A, b, problem.cones, P, offset)


def test_a_batch_has_clarabels_answers(backend):
    values = draw(5)
    result = ConeSolver(PROBLEM, backend=backend).solve(**values)
    assert (len(result), result.backend, result.notes) == (5, backend, {})
    for i, own in enumerate(pickle.loads(pickle.dumps(result))):
        program = program_with(**{name: array[i] for name, array in values.items()})
        peer = by_clarabel(program)
        assert (own.status, own.objective) == (
            "optimal",
            pytest.approx(peer.obj_val + program.offset, abs=1e-6),
        )
        np.testing.assert_allclose(own.x, peer.x, atol=1e-3)
        np.testing.assert_allclose(program.A @ own.x + own.s, program.b, atol=1e-7)
        np.testing.assert_allclose(
            program.P @ own.x + program.q + program.A.T @ own.z, 0, atol=1e-6
        )


def test_no_bit_depends_on_the_company_or_the_threads():
    solver, values = ConeSolver(PROBLEM), draw(43)
    order, whole = np.random.default_rng(0).permutation(43), solver.solve(**values)
    with threadpoolctl.threadpool_limits(3):
        shuffled = solver.solve(**{name: array[order] for name, array in values.items()})
    alone = pickle.loads(pickle.dumps(solver)).solve(
        **{name: array[7] for name, array in values.items()}
    )
    for name in ("x", "z", "iterations"):
        np.testing.assert_array_equal(getattr(shuffled, name), getattr(whole, name)[order])
        np.testing.assert_array_equal(getattr(alone, name), getattr(whole, name)[7])


@pytest.mark.parametrize("varying", ["q", "b", "A", "P", "offset"])
def test_the_other_values_are_shared(varying):
    solver, values = ConeSolver(PROBLEM), draw(4)
    shared = {name: array if name == varying else array[0] for name, array in values.items()}
    tiled = {name: array if name == varying else array[[0] * 4] for name, array in values.items()}
    np.testing.assert_array_equal(solver.solve(**shared).x, solver.solve(**tiled).x)


def test_a_bad_problem_harms_no_other(backend):
    solver = ConeSolver(SMALL, backend=backend)
    q, b, P = (np.tile(own, (9, 1)) for own in (SMALL.q, SMALL.b, SMALL.P.data))
    clean = solver.solve(q=q, b=b, P=P)
    q[1, 0], b[2, 1:], P[3], P[4, 1], b[5, 0] = np.nan, 0.2, [1, 2, 2, 1], 0, np.inf
    P[6], b[6, 2], b[7, 1:] = 0, np.inf, [1e20, np.inf]
    result = solver.solve(q=q, b=b, P=P)
    assert result.status.tolist() == [
        *("optimal", "unknown", "primal_infeasible", "unknown", "unknown", "unknown"),
        *("dual_infeasible", "optimal", "optimal"),
    ]
    causes = {
        1: "q[0] is nan",
        3: "not positive semidefinite",
        4: "not symmetric",
        5: "b[0] is inf",
    }
    assert all(words in result[i].diagnosis for i, words in causes.items())
    assert (result.objective[2], result.objective[6], 7 in result.notes) == (np.inf, -np.inf, False)
    np.testing.assert_array_equal(result.x[[0, 8]], clean.x[[0, 8]])
    np.testing.assert_allclose(result.x[7], clean.x[7], atol=1e-6)


def test_the_engine_is_not_trusted(monkeypatch):
    solve = gpuipm.engine.run.Engine.solve

    def spoiled(*arguments):
        (found := solve(*arguments)).x[1, 0] += 1e-4
        return found

    monkeypatch.setattr(gpuipm.engine.run.Engine, "solve", spoiled)
    assert list(ConeSolver(SMALL).solve(q=np.eye(3, 2)).notes) == [1]


def test_a_stored_zero_may_change():
    A = scipy.sparse.csr_array(([-1.0, 0.0, -1.0], [0, 1, 1], [0, 2, 3]))
    solver = ConeSolver(ConeProgram([1.0, 1], A, [-1, -1], Cones(0, 2)))
    assert solver.solve(A=[[-1, 0, -1], [-1, -0.5, -1]]).objective == pytest.approx([2, 1.5])


@pytest.mark.parametrize("options", [{"method": "primal-dual"}, {"too large": True}])
def test_with_no_engine_each_goes_to_the_block_solver(options, monkeypatch):
    if options.get("too large"):
        monkeypatch.setattr("gpuipm.engine.run._MOST_WORK", 1)
    solver, q = ConeSolver(SMALL, method=options.get("method", "compiled")), np.eye(2)
    result = solver.solve(q=q)
    assert (result[0].method, solver.solve(q=q[0]).method) == ("primal-dual",) * 2
    np.testing.assert_allclose(result.x, [[0, 1], [1, 0]], atol=1e-5)


@pytest.mark.parametrize("how", ["time_limit", "callback", "keyboard"])
def test_a_stop_keeps_what_was_solved(monkeypatch, capsys, how):
    def interrupt(record):
        raise KeyboardInterrupt

    monkeypatch.setattr(batches, "_WORKSPACE_SHARE", 10**9)
    options = {"time_limit": {"time_limit": 0}, "callback": {"callback": lambda record: True}}
    result = ConeSolver(SMALL, verbose=True).solve(
        q=np.ones((999, 2)), **options.get(how, {"callback": interrupt})
    )
    assert result[-1].stop_reason == (how if how == "time_limit" else "interrupted")
    assert (result[0].status, result[-1].status) == ("optimal", "unknown")
    assert "999" in capsys.readouterr().err


def test_memory_is_bounded(monkeypatch):
    monkeypatch.setattr("gpuipm.backend.cpu.backend._RECYCLED_BYTES", 1)
    solver, values = ConeSolver(PROBLEM), draw(12_000)
    solver.solve(**draw(9))
    with threadpoolctl.threadpool_limits(1):
        tracemalloc.start()
        result = solver.solve(**values)
        held, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    assert (set(result.status), peak - held < 12e6) == ({"optimal"}, True)


def test_data_stays_on_the_device_in_calls_that_do_not_grow(machine):
    import cupy

    solver, counts = ConeSolver(PROBLEM, backend="cuda", tol=1e-3), []
    for N in (2, 7):
        values = {name: cupy.asarray(array) for name, array in draw(N).items()}
        machine.calls = machine.waits = 0
        result = solver.solve(**values)
        counts.append((machine.calls, machine.waits))
        assert (on_device(result.x), result.notes) == (True, {})
    assert counts[0] == counts[1]
    alone = solver.solve(**{name: array[0] for name, array in values.items()})
    np.testing.assert_array_equal(alone.x.get(), to_host(result.x)[0])


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"q": np.ones(3)}, r"q must have shape \(2,\), or \(N, 2\)"),
        ({"A": np.ones((5, 7))}, r"problem\.A\.data"),
        ({"q": np.ones((4, 2)), "b": np.ones((5, 3))}, "4 in q, 5 in b"),
        ({"q": [np.nan, 0]}, r"q\[0\] is nan"),
        ({"P": [1, 2, 2, 1]}, "not positive semidefinite"),
        ({"tolerance": 1}, "no option 'tolerance'"),
        ({"q": np.ones((2, 2)), "max_iterations": -1}, "max_iterations"),
    ],
)
def test_bad_input_is_named(values, words):
    with pytest.raises(InputError, match=words):
        ConeSolver(SMALL).solve(**values)


def test_no_problems_no_rows_and_no_place_for_P():
    assert ConeSolver(SMALL).solve(q=np.ones((0, 2))).x.shape == (0, 2)
    free = ConeSolver(ConeProgram([1.0], None, [], Cones(), [[2.0]]))
    assert free.solve(q=[[2], [4], [6]]).x.ravel() == pytest.approx([-1, -2, -3])
    with pytest.raises(InputError, match="has no P"):
        ConeSolver(ConeProgram([1.0], [[-1]], [0], Cones(0, 1))).solve(P=[1])


def simplex(P):
    A = np.vstack([np.ones(3), -np.eye(3)])
    return ConeProgram([-1, -0.5, 2], A, [1, 0, 0, 0], Cones(zero=1, nonnegative=3), P)


def test_matrices_may_stand_for_their_stored_entries(backend):
    solver = ConeSolver(simplex(np.eye(3)), backend=backend)
    A, P, right = solver.problem.A, 2 * solver.problem.P, [0.625, 0.375, 0]
    for values in ({"P": P}, {"P": P.tocoo(), "A": A.toarray()}, {"P": P.data, "A": A.tocsc()}):
        assert solver.solve(**values).x == pytest.approx(right, abs=1e-4)
    stack = np.array([P.toarray()] * 3)
    np.testing.assert_allclose(solver.solve(P=stack).x, [right] * 3, atol=1e-4)
    np.testing.assert_allclose(
        solver.solve(P=[[2, 2, 1], [2, 2, 3], [2, 2, 5]]).x, [right] * 3, atol=1e-4
    )
    for dense in (P.toarray(), np.ones((3, 3))):
        with pytest.raises(InputError, match="one matrix, or the stored entries of 3 problems"):
            solver.solve(P=dense)
    for full in (scipy.sparse.csr_array(np.ones((3, 3))), np.ones((2, 3, 3))):
        with pytest.raises(InputError, match=r"P\[0, 1\] is not zero"):
            solver.solve(P=full)


def test_a_solver_and_its_pickle_agree_whatever_is_edited():
    problem = ConeProgram([-1.0], [[-1]], [0], Cones(nonnegative=1), [[1]])
    solver = ConeSolver(problem)
    problem.q[0], problem.P.data[0] = -5, 2
    for twin in (solver, pickle.loads(pickle.dumps(solver))):
        assert twin.solve().x == pytest.approx([1], abs=1e-4)
        with pytest.raises(ValueError, match="read-only"):
            twin.problem.q[0] = -5
        twin.problem.A.data = np.ones(1)
        with pytest.raises(InputError, match="has been changed"):
            twin.solve()


def test_an_edit_after_solve_changes_no_gradient(monkeypatch):
    monkeypatch.setattr("gpuipm.backend.cpu.backend._WORKSPACE_BYTES", 10_000)
    solver = ConeSolver(ConeProgram(np.zeros(2), None, [], Cones(), np.eye(2)))
    result = solver.solve(q=(q := np.ones((1000, 2))))
    q *= 3
    assert pytest.approx([1, 0], abs=1e-6) == solver.gradient(result[6], x=[1, 0]).P
    monkeypatch.setattr("gpuipm.conic.solver._ROOM_FOR_A_COPY", 10**15)
    result = solver.solve(q=q)
    assert result.x == pytest.approx(-q)
    for part in (result, result[7]):
        with pytest.raises(InputError, match="q was too large"):
            solver.gradient(part, x=[1, 0])


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e300])
@pytest.mark.parametrize("name", ["q", "b", "A", "P"])
def test_one_bad_number_changes_no_bit_of_its_neighbours(name, value):
    solver, values = ConeSolver(PROBLEM, smoothing=0.01), draw(20)
    clean = solver.solve(**values)
    values[name][3, -1] = value
    spoiled, others = solver.solve(**values), np.arange(20) != 3
    assert set(spoiled.notes) - {3} == set(clean.notes) - {3}
    np.testing.assert_array_equal(spoiled.x[others], clean.x[others])
    gradients = (solver.gradient(own, x=np.ones(len(PROBLEM.q))).q for own in (clean, spoiled))
    np.testing.assert_array_equal(*(own[others] for own in gradients))


@pytest.mark.parametrize(
    "P", [[[1e12, 0, 0], [0, 1, 10], [0, 0, 1]], [[1e20, 0, 0], [0, 1, 0], [0, 0, -1]],
          [[1, 1.000009, 0], [1.000009, 1, 0], [0, 0, 1]]],
)  # fmt: skip
def test_an_indefinite_P_is_refused_however_it_arrives(P):
    full = simplex(np.eye(3) + 1)
    solver = ConeSolver(full)
    assert solver.solve(P=np.array([P, np.eye(3)])).status.tolist() == ["unknown", "optimal"]
    full.P.data[:] = np.ravel(P)
    for call in (lambda: simplex(P), lambda: solver.solve(P=P), lambda: gpuipm.solve_conic(full)):
        with pytest.raises(InputError, match="P is not"):
            call()


@pytest.mark.parametrize("seed", range(5))
def test_a_singular_P_passes_after_rounding(seed):
    F = np.random.default_rng(seed).normal(size=(30, 4)) * np.logspace(-3, 3, 30)[:, None]
    single, printed = F.astype(np.float32), np.char.mod("%.6g", F @ F.T).astype(float)
    for P in (F @ F.T, single @ single.T, 0.37 * (single @ single.T).astype(float), printed):
        assert np.linalg.eigvalsh(ConeProgram(np.ones(30), None, [], Cones(), P).P.toarray())[0] < 0
