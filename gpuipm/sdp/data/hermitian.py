"""Complex Hermitian blocks as real ones of twice the order: M -> [[Re M, -Im M], [Im M, Re M]].

That map keeps eigenvalues. Its adjoint takes the real X back, and keeps every inner product.
"""

from typing import Any

from gpuipm.arrays import Array, array_module, is_sparse

#: The two copies of an entry may differ by this share of the largest entry.
_ROUNDING = 1e-12


def is_complex(value: Any) -> bool:
    """Whether an array or a sparse matrix has a complex type."""
    return value.dtype.kind == "c"


def embed(rows: Array, columns: Array, values: Array, n: int) -> tuple[Array, Array, Array]:
    """The real matrix's entries, four for each complex one."""
    join = array_module(values).concatenate
    return (
        join([rows, rows + n, rows + n, rows]),
        join([columns, columns + n, columns, columns + n]),
        join([values.real, values.real, values.imag, -values.imag]),
    )


def embedded(matrices: Any) -> Any:
    """The real form of a matrix, dense or sparse, or of a dense stack."""
    n = matrices.shape[-1]
    if is_sparse(matrices):
        coo = matrices.tocoo()
        rows, columns, values = embed(coo.row, coo.col, coo.data + 0j, n)
        return type(coo)((values, (rows, columns)), shape=(2 * n, 2 * n))
    matrices = matrices if is_complex(matrices) else matrices + 0j
    return from_parts(matrices.real, matrices.imag)


def from_parts(real: Array, imaginary: Array) -> Array:
    """The real form of real + i imaginary."""
    join = array_module(real).concatenate
    return join([join([real, -imaginary], axis=-1), join([imaginary, real], axis=-1)], axis=-2)


def parts_of(matrix: Array) -> tuple[Array, Array]:
    """The adjoint of `from_parts`."""
    top, bottom = matrix[..., : (n := matrix.shape[-1] // 2), :], matrix[..., n:, :]
    return top[..., :n] + bottom[..., n:], bottom[..., :n] - top[..., n:]


def folded(matrix: Array) -> Array:
    """The adjoint of the embedding, for a matrix or a stack. It gives X, and twice S."""
    real, imaginary = parts_of(matrix)
    return real + 1j * imaginary


def is_real_form(stack: Array) -> bool:
    """Whether each symmetric matrix is the real form of a Hermitian one, but for rounding."""
    n, is_odd = divmod(stack.shape[-1], 2)
    if is_odd:
        return False
    top, bottom = stack[:, :n], stack[:, n:]
    allowed = _ROUNDING * abs(top).max()
    return bool(
        abs(top[..., :n] - bottom[..., n:]).max() <= allowed
        and abs(top[..., n:] + bottom[..., :n]).max() <= allowed
    )
