"""From points of the cube to signs."""

from gpuipm.backend.arrays import Array, array_module


def nearest_signs(x: Array, *, balanced: bool) -> Array:
    """The nearest signs to each row; if `balanced`, of those that sum to -1, 0 or 1."""
    xp, n = array_module(x), x.shape[1]
    if not balanced:
        return xp.where(x < 0, -1.0, 1.0)
    minus = (x < 0).sum(axis=1).clip(n // 2, (n + 1) // 2)
    return xp.where(xp.argsort(xp.argsort(x, axis=1), axis=1) < minus[:, None], -1.0, 1.0)
