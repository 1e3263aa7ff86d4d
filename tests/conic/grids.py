"""Jabr's second-order cone relaxation of optimal power flow, from the text of a MATPOWER case."""

import io

import cvxpy as cp
import numpy as np
import scipy.sparse

BASE = 100.0


def table(text, name):
    body = text.partition(f"mpc.{name} = [")[2].partition("]")[0]
    return np.loadtxt(io.StringIO(body.replace(";", "")), comments="%").T


def relaxation(text):
    """`square` stands for each |V_i|^2, and `cross` for V_i conj(V_j) where a branch joins them."""
    bus, branch, unit, price = (table(text, name) for name in ("bus", "branch", "gen", "gencost"))
    branch, price, unit = branch[:, branch[10] > 0], price[:, unit[7] > 0], unit[:, unit[7] > 0]
    order = np.argsort(bus[0])
    start, end, site = (order[bus[0, order].searchsorted(k)] for k in (*branch[:2], unit[0]))
    n = len(order)
    keys, pair = np.unique(np.minimum(start, end) * n + np.maximum(start, end), return_inverse=True)
    square, cross, made = cp.Variable(n), cp.Variable((2, len(keys))), cp.Variable((2, len(site)))
    low, high = square[keys // n], square[keys % n]
    real, imaginary = cross[0, pair], cp.multiply(np.where(start < end, 1, -1), cross[1, pair])

    def at_buses(places):
        return scipy.sparse.eye_array(n, format="csc")[:, places]

    rules = [
        cp.SOC(low + high, cp.vstack([low - high, 2 * cross[0], 2 * cross[1]])),
        bus[12] ** 2 <= square, square <= bus[11] ** 2,
        unit[[9, 4]] / BASE <= made, made <= unit[[8, 3]] / BASE,
        cp.multiply(np.tan(np.deg2rad(branch[11])), real) <= imaginary,
        imaginary <= cp.multiply(np.tan(np.deg2rad(branch[12])), real),
    ]  # fmt: skip
    series = 1 / (branch[2] + 1j * branch[3])
    ratio = (branch[8] + (branch[8] == 0)) * np.exp(1j * np.deg2rad(branch[9]))
    whole = series + 1j * branch[4] / 2
    drawn = [(bus[2] + cp.multiply(bus[4], square)), (bus[3] - cp.multiply(bus[5], square))]
    left = [at_buses(site) @ made[k] - drawn[k] / BASE for k in range(2)]
    for places, own, mutual, sign in (
        (start, whole / abs(ratio) ** 2, -series / ratio.conj(), 1),
        (end, whole, -series / ratio, -1),
    ):
        weights = np.conj([own, mutual, -1j * sign * mutual])
        terms = cp.vstack([square[places], real, imaginary])
        power = [cp.sum(cp.multiply(part, terms), axis=0) for part in (weights.real, weights.imag)]
        left = [rest - at_buses(places) @ sent for rest, sent in zip(left, power, strict=True)]
        rules.append(cp.SOC(branch[5] / BASE, cp.vstack(power)))
    output = BASE * made[0]
    cost = price[5] @ output + price[6].sum()
    cost += price[4] @ cp.square(output) if price[4].any() else 0
    return cp.Problem(cp.Minimize(cost), [*rules, left[0] == 0, left[1] == 0])
