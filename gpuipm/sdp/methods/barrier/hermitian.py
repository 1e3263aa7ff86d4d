"""The maintained Hessian of a Hermitian block, in half the operations of its real form.

Every matrix then commutes with J, the real form of i. So eigenvalues come in pairs, with the
vectors w and J w, and both vectors add the same term to H.
"""

from collections.abc import Callable

import numpy as np

from gpuipm.arrays import to_host
from gpuipm.backend import CPU, Array, transposed
from gpuipm.sdp.data.hermitian import folded, from_parts
from gpuipm.sdp.methods.barrier.maintained import MaintainedHessian
from gpuipm.sdp.model.model import Breakdown


class HermitianHessian(MaintainedHessian):
    """Its root is always the real form of a complex matrix."""

    def _spectrum(self, product: Array) -> tuple[Array, Callable[[Array | slice], Array]]:
        """From the complex matrix, with each w followed by J w.

        That is on the host, since it is small beside the constraints, and a device's work is real.
        """
        put, order = self._backend.put, product.shape[-1]
        values, vectors_at = CPU.eigh_on_demand(folded(to_host(product)) / 2)

        def pairs_at(places: Array | slice) -> Array:
            chosen = places if isinstance(places, slice) else to_host(places)
            w = vectors_at(np.arange(order)[chosen][::2] // 2)
            both = np.stack([w, 1j * w], axis=3).reshape(*w.shape[:2], -1)
            return put(np.concatenate([both.real, both.imag], axis=1))

        return put(values.repeat(2, axis=1)), pairs_at

    def _columns(self, V: Array, up: int) -> tuple[Array, int]:
        return 2**0.5 * V[:, :, ::2], up // 2

    def _exact_root(self, lower: Array) -> Array:
        """With each real part next to its imaginary one, Cholesky's factor is a real form too."""
        backend, n = self._backend, lower.shape[-1] // 2
        rows = lower.take(backend.put(np.arange(2 * n).reshape(2, n).T.ravel()), axis=1)
        if (mixed := backend.cholesky(backend.matmul(rows, transposed(rows)))) is None:
            raise Breakdown
        root = super()._exact_root(mixed)
        return from_parts(root[:, ::2, ::2], root[:, 1::2, ::2])
