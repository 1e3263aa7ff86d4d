"""Problems that other people wrote, against their published optima."""

import pytest

import gpuipm
from tests.sdp.oracle import read_plain
from tests.shared_data import shared_file, shared_table


def _solve(name, **options):
    path = shared_file(f"sdplib/{name}.dat-s.gz")
    result = gpuipm.solve_sdp(gpuipm.read_sdp(path), **options)
    [known] = [
        row["optimum"] for row in shared_table("sdplib/reference.tsv") if row["problem"] == name
    ]
    if "infeasible" in known:
        read_plain(path).verify(result, known)
    else:
        read_plain(path).verify(result)
        assert result.objective == pytest.approx(float(known), rel=1e-6)
    return result


@pytest.mark.parametrize("name", ["theta1", "control1", "truss1", "mcp100", "infp1"])
def test_on_every_back_end(backend, name):
    result, reference = (_solve(name, backend=on, method="primal-dual") for on in (backend, "cpu"))
    assert result.objective == pytest.approx(reference.objective, rel=2e-7)
    assert abs(result.iterations - reference.iterations) <= 1


@pytest.mark.parametrize(
    "name", ["infp2", "infd1", "infd2", "arch0", "control3", "gpp124-1", "qap5", "truss6", "theta2"]
)
def test_sdplib(name):
    _solve(name)


@pytest.mark.parametrize("name", ["qap7", "qap8", "qap9"])
def test_a_singular_schur_matrix_does_not_slow_the_end(name):
    assert _solve(name).iterations <= 16


@pytest.mark.parametrize("name", ["mcp124-1", "mcp250-1", "theta2", "gpp100", "infp1", "infd1"])
def test_sdplib_by_the_dual_barrier(name):
    _solve(name, method="dual-barrier")


@pytest.mark.parametrize(
    "name",
    [
        "npa_chsh_4.dat-s",
        "dianorm_02.dat-s",
        "example2.dat",
        "mater-1.dat-s.gz",
        "truss5.mat.gz",
        "copo14.mat.gz",
        "filter48_socp.mat.gz",
        "quantum.mat",
    ],
)
def test_files_of_other_tools(name):
    [known] = [
        row["optimum"] for row in shared_table("sdp-other/SOURCES.tsv") if row["file"] == name
    ]
    result = gpuipm.solve_sdp(gpuipm.read_sdp(shared_file(f"sdp-other/{name}")))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(float(known), rel=1e-6, abs=1e-7)


def test_a_sum_of_squares_with_no_interior():
    result = gpuipm.solve_sdp(gpuipm.read_sdp(shared_file("sdp-other/hybridLyap.mat")), tol=1e-4)
    assert (result.status, result.objective) == ("optimal", 0)


def test_integer_problem_is_refused_unless_relaxed():
    path = shared_file("sdp-other/example_small.dat-s")
    with pytest.raises(gpuipm.InputError, match=r"line 33: the \*INTEGER section"):
        gpuipm.read_sdp(path)
    result = gpuipm.solve_sdp(gpuipm.read_sdp(path, relax=True))
    assert result.status == "optimal"
    assert result.objective < -8  # The integer optimum, which a relaxation must beat.
