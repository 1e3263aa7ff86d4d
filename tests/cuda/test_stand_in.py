"""The stand-in must refuse what CuPy refuses, or passing on it would mean nothing."""

import numpy as np
import pytest


@pytest.mark.parametrize(
    "mistake",
    [
        lambda xp, a: a + np.ones(3),
        lambda xp, a: np.ones(3) * a,
        lambda xp, a: np.sqrt(a),
        lambda xp, a: np.asarray(a),
        lambda xp, a: np.ones(3)[a.argmax()],
        lambda xp, a: a[np.arange(2)],
        lambda xp, a: a[: a.argmax()],
        lambda xp, a: xp.searchsorted(a, 1.0),
        lambda xp, a: xp.sort(a, stable=True),
    ],
)
def test_mistakes_are_refused(machine, mistake):
    import cupy

    with pytest.raises((TypeError, IndexError)):
        mistake(cupy, cupy.ones(3))


def test_waits_and_transfers_are_counted(machine):
    import cupy

    a = cupy.asarray(np.ones(100))
    total = (2 * a).sum()
    assert (machine.waits, machine.transfers) == (0, [800])
    assert float(total) == 200
    assert len(a[a > 0]) == 100
    assert (machine.waits, machine.transfers) == (2, [800, 8])
