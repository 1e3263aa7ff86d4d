"""The kernels' own sources on the CPU: any order of threads, sanitizers, and planted bugs."""

import re

import numpy as np
import pytest

from gpuipm.backend.cuda import launcher
from gpuipm.backend.selection import cuda_backend
from tests.backend.operation_checks import CASES, definite, name_of
from tests.cuda import emulator, stand_in
from tests.cuda.workloads import WORKLOADS

pytestmark = pytest.mark.skipif(not emulator.AVAILABLE, reason="needs Linux and g++")

#: A bounds check in each file, and what is left without it.
BOUNDS_CHECKS = [
    ("congruence.cu", "smaller<Index>(per_tile, count - first)", "per_tile"),
    ("cholesky.cu", "smaller<Index>(per_tile, count - first)", "per_tile"),
    ("csr.cu", "if (row < rows) {", "{"),
    ("csr.cu", "row < rows && lane == 0", "lane == 0"),
    ("flips.cu", "if (j < n) {", "{"),
    ("supernodes.cu", "j < width ? signs[first[p] + j] * b[first[p] + j] : 0.0", "b[first[p] + j]"),
    ("reduce.cu", "j < width;", "j <= width;"),
    ("svec.cu", "j <= i;", "j < n + WARP;"),
    ("schur.cu", "other <= piece;", "other <= piece + 1;"),
]

FILES = sorted({kernel.file for kernel in launcher.kernels().values()})

#: What the address sanitizer calls an access to the margins that threads.h puts round an array.
OUT_OF_BOUNDS = "use-after-poison"


def _barriers():
    """Each barrier as (file, which one), with those of common.cuh tried in one file only."""
    shared = emulator.sources()["svec.cu"].count("__syncthreads();")
    for file in FILES:
        text = emulator.sources()[file]
        yield from ((file, i) for i in range(shared, text.count("__syncthreads();")))
    yield from [("csr.cu", 0), ("csr.cu", 1), ("selfcheck_to_unit_length_700", 2)]


@pytest.fixture(scope="module")
def launches():
    """Every case's launches, on a grid of at most three blocks; and a few of each fused kernel."""
    with stand_in.installed() as machine, pytest.MonkeyPatch.context() as patch:
        patch.setattr(launcher, "MAX_BLOCKS", 3)
        machine.launches = []
        for check, *sizes in CASES:
            check(cuda_backend(), *sizes)
        kept, machine.launches, by_name = machine.launches, [], {}
        for workload in WORKLOADS:
            workload()
        for launch in machine.launches:
            if launch.name not in launcher.kernels():
                by_name.setdefault(launch.name, []).append(launch)
        kept = [launch for launch in kept if not launch.name.startswith("formula")]
        return kept + [each for own in by_name.values() for each in (*own[:2], own[-1])]


def _of_file(launches, file):
    return [
        launch
        for launch in launches
        if getattr(emulator.kernels().get(launch.name), "file", "") == file
    ]


def test_every_kernel_has_a_case(launches):
    assert {launch.name for launch in launches} >= set(emulator.kernels())
    assert {file for file, *_ in BOUNDS_CHECKS} == set(FILES)


@pytest.mark.parametrize("case", CASES, ids=name_of)
def test_order_of_threads_and_blocks_changes_no_bit(machine, monkeypatch, case):
    check, *sizes = case
    monkeypatch.setattr(launcher, "MAX_BLOCKS", 3)
    forwards = check(cuda_backend(), *sizes)
    machine.backwards = True
    np.testing.assert_array_equal(check(cuda_backend(), *sizes), forwards)


@pytest.mark.parametrize("workload", WORKLOADS)
def test_order_of_threads_and_blocks_changes_no_bit_of_a_solve(machine, workload):
    forwards, machine.backwards = workload(), True
    for found, expected in zip(workload(), forwards, strict=True):
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("sanitizer", ["address", "thread"])
def test_clean_under_sanitizer(launches, sanitizer):
    texts = {
        launch.name: launch.source for launch in launches if launch.name not in emulator.kernels()
    }
    assert emulator.sanitize(sanitizer, emulator.sources() | texts, launches) == ""


@pytest.mark.parametrize(("file", "which"), list(_barriers()))
def test_each_barrier_is_missed_if_removed(launches, file, which):
    parts = emulator.sources()[file].split("__syncthreads();")
    parts[which : which + 2] = [parts[which] + parts[which + 1]]
    report = emulator.sanitize(
        "thread", {file: "__syncthreads();".join(parts)}, _of_file(launches, file)
    )
    assert "data race" in report


@pytest.mark.parametrize(("file", "check", "without"), BOUNDS_CHECKS)
def test_each_bounds_check_is_missed_if_removed(launches, file, check, without):
    text = emulator.sources()[file]
    assert check in text
    report = emulator.sanitize(
        "address", {file: text.replace(check, without)}, _of_file(launches, file)
    )
    assert OUT_OF_BOUNDS in report


@pytest.mark.parametrize("column", [-4000, -300, -1, 3, 9, 300, 4000])
def test_one_stray_access_is_seen_however_far_it_lands(column):
    """A product with a 1 x 3 matrix whose only entry names a column that is not there."""
    arguments = [[0, 1], np.int32([column]), [1.0], [1.0, 1.0, 1.0], [0.0], 1, 1]
    launch = emulator.Launch.record(
        "csr_times_vector", 1, launcher.THREADS, [*map(np.array, arguments)]
    )
    assert OUT_OF_BOUNDS in emulator.sanitize(
        "address", {"csr.cu": emulator.sources()["csr.cu"]}, [launch]
    )


def test_kernels_keep_the_rules():
    for text in map(emulator.sources().get, FILES):
        assert not re.search(r"atomic[A-Z]|#include", text)
        assert f"THREADS = {launcher.THREADS};" in text
        assert f"TILE = {launcher.TILE};" in text


def test_cholesky_gives_a_status_for_each_matrix(cuda):
    stack = definite(np.random.default_rng(0), 4, 3)
    stack[1, 1, 1], stack[3, 2, 0] = -1, np.nan
    lower, status = cuda.empty((4, 3, 3)), cuda.empty(4, dtype=np.int32)
    cuda_backend().launch("small_cholesky", 1, cuda.asarray(stack), lower, status, 4, 3)
    assert status.get().tolist() == [0, 2, 0, 3]
    np.testing.assert_allclose(lower.get()[::2], np.linalg.cholesky(stack[::2]))


def test_launcher_refuses_what_cupy_would_misread(cuda):
    good, launch = cuda.zeros((2, 2)), cuda_backend().launch
    for arguments, complaint in [
        ((good, good, 1), "takes 4 arguments"),
        ((np.zeros((2, 2)), good, 1, 2), "matrices must be an array on device"),
        ((good.astype(np.float32), good, 1, 2), "of type float64"),
        ((good, good.T, 1, 2), "out must be contiguous"),
        ((good, good, 1.0, 2), "count must be a host number"),
    ]:
        with pytest.raises(TypeError, match=complaint):
            launch("pack_svec", 1, *arguments)
