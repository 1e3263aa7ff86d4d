"""Seeded cone programs whose status and value are planted, and changes that cannot affect those."""

import warnings
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

import gpuipm

KINDS = "zero", "nonnegative", "second_order", "semidefinite", "exponential", "power"
STATUSES = "optimal", "primal_infeasible", "dual_infeasible"


@dataclass(frozen=True)
class Block:
    """One cone's rows. The parameter is a matrix's order or a power cone's exponent."""

    kind: str
    A: np.ndarray
    b: np.ndarray
    parameter: float = 0


@dataclass(frozen=True)
class Model:
    q: np.ndarray
    P: np.ndarray
    blocks: list
    status: str
    value: float
    offset: float = 0.0

    def problem(self):
        blocks = sorted(self.blocks, key=lambda block: KINDS.index(block.kind))
        own = {kind: [block for block in blocks if block.kind == kind] for kind in KINDS}
        cones = gpuipm.Cones(
            zero=len(own["zero"]),
            nonnegative=len(own["nonnegative"]),
            second_order=[len(block.b) for block in own["second_order"]],
            semidefinite=[block.parameter for block in own["semidefinite"]],
            exponential=len(own["exponential"]),
            power=[block.parameter for block in own["power"]],
        )
        A, b = np.vstack([block.A for block in blocks]), np.concatenate([k.b for k in blocks])
        return gpuipm.ConeProgram(self.q, A, b, cones, self.P, self.offset)

    def with_blocks(self, *rows):
        return replace(
            self,
            blocks=self.blocks
            + [Block(k, np.atleast_2d(A), np.atleast_1d(b), *p) for k, A, b, *p in rows],
        )

    def with_variable(self, cost, curvature=0.0):
        blocks = [replace(block, A=np.pad(block.A, ((0, 0), (0, 1)))) for block in self.blocks]
        P = np.pad(self.P, (0, 1))
        P[-1, -1] = curvature
        return replace(self, q=np.append(self.q, cost), P=P, blocks=blocks)


def packed(matrix):
    """A symmetric matrix as a semidefinite cone's rows."""
    i, j = np.tril_indices(len(matrix))
    return matrix[i, j] * np.where(i == j, 1.0, 2**0.5)


def complementary(rng, kind, parameter):
    """Orthogonal points on the boundaries of a cone and of its dual."""
    if kind in KINDS[:2]:
        return np.zeros(1), rng.normal(size=1) if kind == "zero" else rng.uniform(0.3, 2, 1)
    if kind == "second_order":
        v = rng.normal(size=parameter - 1)
        return np.r_[np.linalg.norm(v), v], np.r_[np.linalg.norm(v), -v] * rng.uniform(0.3, 2)
    if kind == "semidefinite":
        Q, rank = np.linalg.qr(rng.normal(size=(parameter,) * 2))[0], rng.integers(1, parameter)
        return packed(Q[:, :rank] @ Q[:, :rank].T), packed(Q[:, rank:] @ Q[:, rank:].T)
    if kind == "exponential":
        t = rng.normal()
        return np.array([t, 1, np.exp(t)]), np.array([-1, t - 1, np.exp(-t)])
    a, (x, y), sign = parameter, rng.uniform(0.3, 2, 2), rng.choice([-1, 1])
    mean = x**a * y ** (1 - a)
    return np.array([x, y, sign * mean]), np.array([a / x, (1 - a) / y, -sign / mean])


def interior(rng, kind, parameter, side):
    """A point inside a cone, for side 0, or its dual."""
    return sum(complementary(rng, kind, parameter)[side] for _ in range(5)) / 3 + (
        rng.uniform(0.3, 2) if (kind, side) == ("nonnegative", 0) else 0.0
    )


def planted(seed, kinds=KINDS):
    rng, status = np.random.default_rng(seed), STATUSES[seed % 3]
    n = int(rng.integers(3, 9))
    shapes = [("zero", 0)] * rng.integers(n // 2 + 1) + [("nonnegative", 0)] * rng.integers(
        1, n + 3
    )
    parameters = {
        "second_order": rng.integers(2, 9),
        "semidefinite": rng.integers(2, 5),
        "power": rng.uniform(0.1, 0.9),
    }
    for kind in kinds[2:]:
        shapes += [(kind, parameters.get(kind, 0))] * rng.choice([0, 0, 0, 1, 2])
    inner = [np.concatenate([interior(rng, *shape, side) for shape in shapes]) for side in (0, 1)]
    lengths, m = [len(interior(rng, *shape, 0)) for shape in shapes], len(inner[0])
    A = rng.normal(size=(m, n)) * (rng.random((m, n)) < rng.choice([0.4, 1]))
    A[np.arange(m), rng.integers(n, size=m)] = rng.choice([-1, 1], m)
    R, x = rng.normal(size=(rng.choice([0, 0, 1, n - 1]), n)), rng.normal(size=n)
    is_active = np.repeat([kind == "zero" or rng.random() < 0.6 for kind, _ in shapes], lengths)

    if status == "optimal":
        s, z = map(
            np.concatenate, zip(*(complementary(rng, *shape) for shape in shapes), strict=True)
        )
        s, z = np.where(is_active, s, inner[0]), z * is_active
        inward = rng.normal(size=n)  # Along this, every cone's interior is reached.
        A -= np.outer(A @ inward + inner[0], inward) / (inward @ inward)
        b, q = A @ x + s, -R.T @ R @ x - A.T @ z
    elif status == "primal_infeasible":
        z = inner[1] * is_active if is_active.sum() > 1 else inner[1]
        if np.count_nonzero(z) < 2:
            return planted(seed + 3_000_000, kinds)
        A -= np.outer(z, z @ A) / (z @ z)
        b, q = rng.normal(size=m), rng.normal(size=n)
        b -= z * (b @ z + rng.uniform(0.1, 2)) / (z @ z)
    else:
        d = rng.normal(size=n)
        d /= np.linalg.norm(d)
        A, R = A - np.outer(A @ d + inner[0] * is_active, d), R - np.outer(R @ d, d)
        b, q = A @ x + inner[0], rng.normal(size=n)
        q -= d * (q @ d + rng.uniform(0.1, 2))
    A[abs(A) < 1e-14] = 0.0
    ends = np.cumsum(lengths)[:-1]
    parts = zip(shapes, np.split(A, ends), np.split(b, ends), strict=True)
    blocks = [Block(kind, rows, sides, parameter) for (kind, parameter), rows, sides in parts]
    return Model(q, R.T @ R, blocks, status, q @ x + (R @ x) @ (R @ x) / 2)


def idle_bound(model, rng):
    """Where the model is unbounded, only a new variable can have one."""
    bound = 10.0 ** rng.choice([7, 8, 9, 12, 15, 20, 30])
    model = model.with_variable(0.0) if model.status == "dual_infeasible" else model
    eye = np.eye(len(model.q))[-1 if model.status == "dual_infeasible" else 0 :]
    match rng.integers(4):
        case 0:
            return model.with_blocks(*(("nonnegative", row, bound) for row in (*eye, *-eye)))
        case 1:
            return model.with_blocks(("nonnegative", rng.normal(size=len(eye)) @ eye, bound))
        case 2:
            rows = np.vstack([0 * eye[0], eye])
            return model.with_blocks(("second_order", rows, bound * np.eye(len(rows))[0]))
    return model.with_blocks(("nonnegative", eye[-1], bound))


def scaled_row(model, rng):
    blocks, k, factor = list(model.blocks), rng.integers(len(model.blocks)), _factor(rng)
    blocks[k] = replace(blocks[k], A=factor * blocks[k].A, b=factor * blocks[k].b)
    return replace(model, blocks=blocks)


def scaled_variable(model, rng):
    units = np.ones(len(model.q))
    units[rng.integers(len(units))] = _factor(rng)
    blocks = [replace(block, A=block.A * units) for block in model.blocks]
    return replace(model, q=model.q * units, P=model.P * np.outer(units, units), blocks=blocks)


def huge_variable(model, rng):
    model, size = model.with_variable(0.0), 10 ** rng.uniform(6, 14)
    row = np.eye(len(model.q))[-1]
    return model.with_blocks((rng.choice(["zero", "nonnegative"]).item(), -row, -size))


def costly_variable(model, rng):
    """It is zero at the optimum: by a bound, an equality, its absolute value or its square."""
    cost, way = 10 ** rng.uniform(6, 14), rng.integers(4)
    if way == 3:
        return model.with_variable(0.0, cost)
    model = model.with_variable(0.0).with_variable(cost)
    other, own = np.eye(len(model.q))[-2:]
    if way == 2:
        return model.with_blocks(
            ("nonnegative", other - own, 0.0), ("nonnegative", -other - own, 0.0)
        )
    return model.with_blocks((KINDS[way], -own, 0.0))


def constant(model, rng):
    offset = rng.choice([-1, 1]) * 10 ** rng.uniform(0, 12)
    return replace(model, offset=model.offset + offset, value=model.value + offset)


def repeated_row(model, rng):
    return replace(model, blocks=[*model.blocks, model.blocks[rng.integers(len(model.blocks))]])


def complex_equality(model, rng):
    """A new variable is set by an equality that went through complex numbers, and came in two."""
    model, phases = model.with_variable(0.0), np.exp(2j * np.pi * rng.random(3))
    row = np.append(rng.normal(size=len(model.q) - 1), [1.0, rng.normal()])
    turned = row * phases[0] * phases[1] * phases[0].conj() * phases[1].conj()
    return model.with_blocks(
        *(("zero", part[:-1], part[-1]) for part in (turned.real, turned.imag))
    )


def cancelled_row(model, rng):
    """(r + s) - r - s is zero but for rounding, for one of the model's own rows r."""
    block = model.blocks[rng.integers(len(model.blocks))]
    row = np.append(block.A[0], block.b[0]).clip(-1e3, 1e3)
    other = row * rng.normal(size=len(row))
    left = (row + other) - row - other
    return model.with_blocks((KINDS[rng.integers(2)], left[:-1], left[-1]))


def rounded(model, rng):
    """With equalities that repeat each other. Rounding could give a ray's program a solution."""
    if model.status != "optimal":
        return model
    count = len(model.q)
    for _ in range(2):
        model = model.with_variable(0.0)
    values, rows = rng.uniform(1, 9, 2), rng.uniform(0.5, 2, (4, 2))
    model = model.with_blocks(*(("zero", np.pad(row, (count, 0)), row @ values) for row in rows))
    digits = np.vectorize(lambda value: float(f"{value:.9g}"))
    cut = digits if rng.random() < 0.5 else lambda array: array.astype(np.float32).astype(float)
    blocks = [replace(block, A=cut(block.A), b=cut(block.b)) for block in model.blocks]
    return replace(model, q=cut(model.q), P=cut(model.P), blocks=blocks)


def moved_origin(model, rng):
    """A quadratic objective's constant would lose the value to rounding, so it moves less."""
    shift = 10 ** rng.uniform(2, 4 if model.P.any() else 8) * rng.normal(size=len(model.q))
    blocks = [replace(block, b=block.b + block.A @ shift) for block in model.blocks]
    offset = model.offset - model.q @ shift + shift @ model.P @ shift / 2
    return replace(model, q=model.q - model.P @ shift, blocks=blocks, offset=offset)


def large_square(model, rng):
    """Two new variables with y^2 <= t, as CVXPY writes it. y is `unit` at the optimum."""
    unit, way = 10 ** rng.uniform(3, 12), rng.integers(3)
    costs = [(0.0, unit**-2), (-1 / unit, 0.0), (-2 / unit, unit**-2)][way]
    model = model.with_variable(costs[0]).with_variable(costs[1])
    y, t = np.eye(len(model.q))[-2:]
    rows = [("second_order", [-t, t, -2 * y], [1.0, 1, 0])]
    rows += [[("nonnegative", -y, -unit)], [("nonnegative", t, unit**2)], []][way]
    return replace(model.with_blocks(*rows), value=model.value + (1, -1, -1)[way])


def _factor(rng):
    return 10 ** (rng.choice([-1, 1]) * rng.uniform(3, 9))


CHANGES = (
    idle_bound,
    scaled_row,
    scaled_variable,
    huge_variable,
    costly_variable,
    constant,
    repeated_row,
    complex_equality,
    cancelled_row,
    rounded,
    moved_origin,
    large_square,
)


def changed(seed, kinds=KINDS, changes=CHANGES):
    """A planted model after one change, or one time in four after two; and their names."""
    model, rng = planted(seed, kinds), np.random.default_rng([seed, 1])
    picks = sorted(rng.choice(len(changes), 1 + (rng.random() < 0.25), replace=False))
    chosen = [changes[k] for k in picks]
    if chosen == [idle_bound, rounded]:
        del chosen[0]  # Rounding can tilt a flat direction, which then runs to the bound.
    for change in chosen:
        model = change(model, rng)
    return model, [change.__name__ for change in chosen]


def outcomes(models, **options):
    """How many of their results are "right", "no claim" and "wrong"."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "a constraint .* was taken for rounding")
        return Counter(outcome(m, gpuipm.solve_conic(m.problem(), **options)) for m in models)


def outcome(model, result):
    """One of "right", "no claim" and "wrong"."""
    if result.status in ("unknown", "near_optimal"):
        return "no claim"
    miss = abs(result.objective - model.value) if result.status == "optimal" else 0.0
    allowed = 1e-5 * (1 + abs(model.value - model.offset)) + 1e-15 * abs(model.offset)
    return "right" if result.status == model.status and miss <= allowed else "wrong"


def with_every_cone(copies=1, seed=0):
    """A feasible and bounded program, in which each cone touches three of the variables."""
    rng, n, blocks = np.random.default_rng(seed), 3 + copies, []
    for kind, parameter in zip(KINDS * copies, (0, 0, 3, 2, 0, 0.3) * copies, strict=True):
        b = interior(rng, kind, parameter, 0)
        blocks.append(
            Block(kind, rng.normal(size=(len(b), n)) * (rng.permutation(n) < 3), b, parameter)
        )
    return Model(rng.normal(size=n), np.eye(n), blocks, "optimal", np.nan).problem()
