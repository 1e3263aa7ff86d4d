"""A process's first solves survive threads, Ctrl-C and a fork."""

import signal
import sys
import threading
import time
import types
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy

import gpuipm
from gpuipm import lazy
from gpuipm.loops import threads
from tests.processes import python

THREADS = """
import sys, numpy as np, gpuipm
from concurrent.futures import ThreadPoolExecutor
sys.setswitchinterval(1e-5)
A = np.random.default_rng(1).standard_normal((100, 4, 10, 10))
A += A.swapaxes(2, 3)
sdp = gpuipm.SDP.from_blocks([(-np.eye(10), own) for own in A], np.einsum("kjii->j", A))
network, dense = gpuipm.gallery.grid_network(60, 60), gpuipm.gallery.dense_sdp(150, 100)
jobs = [
    lambda: gpuipm.solve_sdp(sdp, method="primal-dual", max_iterations=2).objective,
    lambda: gpuipm.max_flow(*network).value,
    lambda: gpuipm.solve_sdp(dense, max_iterations=1, backend="auto").iterations,
]
with ThreadPoolExecutor(12) as pool:
    found = list(pool.map(lambda job: job(), jobs * 4))
assert found == [job() for job in jobs] * 4
"""
#: The signal is sent from within the import, and then from within the first loop's loading.
INTERRUPTED = """
import os, signal, sys, time, gpuipm
moments = [
    lambda event, details: event == "import" and details[0] == "numba.core.typing",
    lambda event, details: event == "open" and "loops" + os.sep in str(details[0]),
]
def interrupt(event, details):
    if moments and moments[0](event, details):
        moments.pop(0)
        os.kill(os.getpid(), signal.SIGINT)
        time.sleep(0.05)
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.addaudithook(interrupt)
network = gpuipm.gallery.grid_network(120, 120)
for _ in range(3):
    try:
        print(gpuipm.max_flow(*network).value)
    except KeyboardInterrupt:
        print("interrupted")
"""
FORKED = """
import os, threading, time
from gpuipm import lazy
started = threading.Event()
threading.Thread(target=lazy.shielded, args=[lambda: (started.set(), time.sleep(0.3))]).start()
started.wait()
if not os.fork():
    os._exit(lazy.shielded(lambda: 7))
print(os.waitstatus_to_exitcode(os.wait()[1]))
"""
#: Lists what solves import where Ctrl-C could reach it.
UNSHIELDED = """
import sys, numpy as np, gpuipm
from gpuipm import gallery, lazy
sys.addaudithook(lambda event, what: event != "import" or lazy.is_shielded() or print(what[0]))
gpuipm.max_flow(*gallery.image_network(120, 120))
gpuipm.max_cut(np.eye(700, k=1) + np.eye(700, k=-1), max_iterations=1)
gpuipm.solve_sdp_batch(np.eye(2)[None], np.eye(2)[None], [1.0])
gpuipm.minimize_discrepancy(gallery.hadamard(16))
gpuipm.solve_laplacian([[1, -1], [-1, 1]], [1, -1])
gpuipm.split(gallery.patients(30), columns=["age", "sex"])
"""


def test_first_solves_from_a_pool_of_threads():
    python(THREADS)


def test_a_half_imported_cupy_is_harmless(monkeypatch):
    for name in ("cupy", "cupyx.scipy.sparse"):
        monkeypatch.setitem(sys.modules, name, types.ModuleType(name))
    assert gpuipm.SDP([[2, 1], [1, 2]], [np.eye(2)], [1]).num_constraints == 1


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
def test_ctrl_c_while_numba_loads_spoils_no_later_solve():
    value = gpuipm.max_flow(*gpuipm.gallery.grid_network(120, 120)).value
    assert python(INTERRUPTED).stdout.split() == ["interrupted", "interrupted", str(value)]


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork")
def test_a_fork_waits_for_work_under_way():
    assert python(FORKED).stdout == "7\n"


def test_solves_import_nothing_unshielded():
    assert python(UNSHIELDED).stdout == ""


def test_once_means_once_and_a_failure_is_not_remembered():
    calls, together = [], threading.Barrier(8)

    @lazy.once
    def build(key):
        calls.append(key)
        if len(calls) == 1:
            raise OSError
        return object()

    with pytest.raises(OSError):  # noqa: PT011
        build(1)
    with ThreadPoolExecutor(8) as pool:
        found = set(pool.map(lambda _: (together.wait(), build(1))[1], range(8)))
    assert (len(found), calls) == (1, [1, 1])


@pytest.mark.parametrize("name", ["OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"])
def test_thread_limits_hold_with_an_unknown_blas(monkeypatch, name):
    monkeypatch.setattr("threadpoolctl.ThreadpoolController._load_libraries", lambda self: None)
    monkeypatch.setattr(threads, "_blas_pools", threads._blas_pools.__wrapped__)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    for other in threads._LIMITS:
        monkeypatch.delenv(other, raising=False)
    assert threads.count_threads(1000) == 64
    monkeypatch.setenv(name, "3")
    assert threads.count_threads(1000) == 3


@pytest.mark.parametrize("place", ["{}.libs/libopenblas.so", "/usr/lib/libopenblas.so"])
def test_another_packages_blas_does_not_set_the_thread_count(monkeypatch, place):
    other = types.SimpleNamespace(filepath="/scs.libs/libopenblas.so", num_threads=1)
    ours = types.SimpleNamespace(filepath=place.format(scipy.__path__[0]), num_threads=1)
    found = types.SimpleNamespace(lib_controllers=[other, ours])
    monkeypatch.setattr("threadpoolctl.ThreadpoolController.select", lambda self, **_: found)
    monkeypatch.setattr(threads, "_blas_pools", lazy.once(threads._blas_pools.__wrapped__))
    assert threads.count_threads(99) == 1
    ours.num_threads = 8
    assert threads.count_threads(99) == 8


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
@pytest.mark.parametrize("signals", [1, 2])
def test_no_helper_writes_once_ctrl_c_has_returned(monkeypatch, signals):
    """The caller has done its own share, and is waiting, when the signals come."""
    monkeypatch.setattr(threads, "count_threads", lambda most: 2)
    written, is_waiting = [], threading.Event()

    def work(share, shares):
        if not share:
            return is_waiting.set()
        is_waiting.wait()
        for _ in range(signals):
            time.sleep(0.05)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.1)
        return written.append(share)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            threads.on_every_core(work, 2)
    finally:
        signal.signal(signal.SIGINT, before)
    assert written == [1]


def test_a_scipy_with_64_bit_blas_integers_is_refused():
    code = """
import scipy.__config__ as built
built.CONFIG["Build Dependencies"]["blas"]["cython blas ilp64"] = True
try:
    import gpuipm
except ImportError as error:
    print(error)
"""
    assert "ILP64" in python(code).stdout
