"""What `SDP` and `solve_sdp` accept, and how they name what they refuse."""

import numpy as np
import pytest
import scipy.sparse as sp

import gpuipm
from gpuipm import SDP, InputError
from gpuipm.sdp.data.entries import Entries
from gpuipm.sdp.data.form import Form
from gpuipm.sdp.data.problem import form_of, problem_of

I3 = np.eye(3)
C = np.array([[1, 2, 0], [2, 1, 0], [0, 0, 2]])


def changed(matrix, row, column, value):
    matrix = np.array(matrix, dtype=float)
    matrix[row, column] = value
    return matrix


@pytest.mark.parametrize(
    "arguments",
    [
        (C.tolist(), [I3.tolist()], [1]),
        (C.astype(np.int8), I3[None].astype(bool), 1),
        (C.astype(np.float32), np.asfortranarray(I3[None]), [[1]]),
        (sp.csc_matrix(C), [sp.eye(3)], np.ones(1)),
        (sp.lil_array(C), (matrix for matrix in [sp.dok_array(I3)]), (1,)),
        (C, [sp.coo_array(([0.5, 0.5, 1, 1], ([0, 0, 1, 2], [0, 0, 1, 2])))], [1]),
        (changed(C, 0, 1, 2 + 1e-12), changed(I3, 0, 1, 1e-12)[None], [1]),
    ],
)
def test_forms_of_one_problem(arguments):
    assert gpuipm.solve_sdp(SDP(*arguments)).objective == pytest.approx(3, rel=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((changed(C, 1, 1, np.nan), [I3], [1]), r"C\[1, 1\] is nan"),
        ((C, [I3, changed(I3, 2, 2, np.inf)], [1, 1]), r"A\[1\]\[2, 2\] is inf"),
        ((C, [sp.csr_array(changed(0 * I3, 0, 0, np.nan))], [1]), r"A\[0\]\[0, 0\] is nan"),
        ((C, [I3], [np.nan]), r"b\[0\] is nan"),
        ((np.triu(C), [I3], [1]), r"C is not symmetric: entries \[0, 1\]"),
        ((C, np.array([C, np.triu(C)]), [1, 1]), r"A\[1\] is not symmetric"),
        ((C, [sp.coo_array(changed(0 * I3, 2, 0, 1e-9))], [1]), r"A\[0\] is not symmetric"),
        ((C[:2], [I3], [1]), r"C must be a square matrix.*\(2, 3\)"),
        ((np.zeros((0, 0)), [], []), "at least one entry"),
        ((C, I3, [1]), r"shape \(1, 3, 3\), not \(3, 3\)"),
        ((C, [I3, np.eye(2)], [1, 1]), r"A\[1\] has shape \(2, 2\)"),
        ((C, [I3], [1, 2]), "A has 1 matrices, but b has 2"),
        ((C, [I3] * 4, np.ones((2, 2))), "b must be a vector"),
        (([[1, 2], [3]], [I3], [1]), "C is not a rectangular array"),
        ((C.astype(str), [I3], [1]), "C must hold real numbers"),
        ((C, None, [1]), "A must be"),
        ((C, [I3], [1j]), "b must hold real numbers"),
    ],
)
def test_bad_data_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        SDP(*arguments)


@pytest.mark.parametrize(
    ("blocks", "free", "message"),
    [
        ([(C, [I3]), (np.triu(C), [I3])], None, "block 1: C is not symmetric"),
        ([([1, 2], [[1, 2, 3]])], None, r"block 0: A must have shape \(1, 2\)"),
        ([([1, 2], [[1, np.inf]])], None, r"block 0: A\[0, 1\] is inf"),
        ([C], None, "block 0 must be a pair"),
        ([], None, "no variables"),
        ([(C, [I3])], ([1], [[1, 2]]), r"free: F must have shape \(1, 1\)"),
    ],
)
def test_bad_blocks_are_named(blocks, free, message):
    with pytest.raises(InputError, match=message):
        SDP.from_blocks(blocks, [1], free=free)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "simplex"},
        {"tol": 0},
        {"tol": np.nan},
        {"tol": "1e-7"},
        {"max_iterations": -1},
        {"max_iterations": 2.5},
        {"time_limit": -1},
        {"backend": "gpu"},
        {"callback": 3},
        {"delta": 0.01},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        gpuipm.solve_sdp(SDP(C, [I3], [1]), **options)


def test_sparse_data_stays_sparse_and_dense_data_is_not_copied():
    n = 30_000
    assert len(form_of(SDP(sp.eye(n), [sp.eye(n)], [1])).entries) == 2 * n
    C, A, b = gpuipm.gallery.dense_sdp_data(6, 4)
    assert form_of(SDP(C, A, b)).stacks[0] is A


def test_hessian_that_cannot_fit_is_refused():
    m, n = 2_000_000, 2001
    i, j = (index[:m] for index in np.triu_indices(n, 1))
    problem = problem_of(Form((n,), Entries(np.arange(m), 0 * i, i, j, np.ones(m)), np.ones(m)))
    with pytest.raises(InputError, match="Hessian of 2000000 constraints would need 32 TB"):
        gpuipm.solve_sdp(problem, method="primal-dual", presolve=False)


class Tensor:
    """What gpuipm sees of PyTorch's, whose `__array__` takes no `copy`."""

    def __init__(self, values, **attributes):
        self._values, self.shape = np.array(values), np.shape(values)
        vars(self).update({"layout": "torch.strided", "dtype": "torch.float64"} | attributes)

    def __array__(self, dtype=None):
        return self._values

    def __dlpack__(self):
        return self._values.__dlpack__()


@pytest.mark.parametrize("call", [gpuipm.split, lambda C: gpuipm.SDP(C, [np.eye(2)], [1])])
@pytest.mark.parametrize(
    ("attributes", "words"),
    [
        ({"layout": "torch.sparse_coo"}, "sparse tensor"),
        ({"dtype": "torch.bfloat16"}, "bfloat16, which NumPy lacks"),
        ({"requires_grad": True}, "detach"),
    ],
)
def test_tensors(call, attributes, words):
    call(Tensor(np.eye(2)))
    with pytest.raises(gpuipm.InputError, match=words):
        call(Tensor(np.eye(2), **attributes))
