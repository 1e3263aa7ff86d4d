"""Predicting the time of a solve on a back end, from rates that were measured there."""

import contextlib
import functools
import json
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass

import numpy as np

from gpuipm.backend.base import Backend
from gpuipm.loops.cache.folders import user_cache

#: A rate is taken from a size at which one call lasts this many seconds, or from the largest.
_LONG_ENOUGH, _ORDERS = 0.01, (256, 512, 1024, 2048, 4096)
_CALLS, _COPIED = 200, 2**22


@dataclass(frozen=True)
class Work:
    """What a whole solve is expected to ask of a back end."""

    calls: float
    #: Operations of dense products; and those of them that may be in float32.
    operations: float = 0.0
    rough_operations: float = 0.0
    #: The traffic of all that is bound by memory.
    bytes: float = 0.0


@dataclass(frozen=True)
class Rates:
    """Seconds for one small call; and operations or bytes a second."""

    latency: float
    float64: float
    float32: float
    bytes: float

    def seconds(self, work: Work) -> float:
        """The predicted time."""
        exact = (work.operations - work.rough_operations) / self.float64
        rough = work.rough_operations / max(self.float32, self.float64)
        return work.calls * self.latency + exact + rough + work.bytes / self.bytes


def timed(backend: Backend, call: Callable[[], object]) -> float:
    """The seconds until the back end has finished what the call starts."""
    backend.synchronize()
    start = time.perf_counter()
    call()
    backend.synchronize()
    return time.perf_counter() - start


def measure(backend: Backend) -> Rates:
    """It takes a fraction of a second."""
    xp = backend.xp

    def best(call: Callable[[], object]) -> float:
        return min(timed(backend, call) for _ in range(3))

    def product_rate(dtype: type) -> float:
        for n in _ORDERS:
            M = xp.ones((n, n), dtype=dtype)
            if (seconds := best(functools.partial(backend.matmul, M, M))) >= _LONG_ENOUGH:
                break
        return 2 * n**3 / seconds

    with backend.active():
        small, (source, target) = xp.ones(8), xp.ones((2, _COPIED))
        return Rates(
            latency=best(lambda: [small + small for _ in range(_CALLS)]) / _CALLS,
            float64=product_rate(np.float64),
            float32=product_rate(np.float32),
            bytes=2 * source.nbytes / best(lambda: target.__setitem__(..., source)),
        )


def remembered(backend: Backend) -> Rates:
    """Measured once for each processor, and kept in the user's cache if that can be written."""
    with backend.active():
        name = "".join(c if c.isalnum() else "-" for c in backend.description)
    path = user_cache() / f"rates-{name}.json"
    with contextlib.suppress(OSError, ValueError, TypeError):
        rates = Rates(**json.loads(path.read_text()))
        if all(0 < rate < np.inf for rate in asdict(rates).values()):
            return rates
    rates = measure(backend)
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(asdict(rates)))
    return rates
