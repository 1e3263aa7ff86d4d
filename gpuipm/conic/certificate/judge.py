"""What a method's candidate proves about a program."""

from typing import Protocol

import numpy as np

from gpuipm.algebra import dot
from gpuipm.backend import Array
from gpuipm.conic.certificate.points import solution_errors
from gpuipm.conic.certificate.rays import RayConditions
from gpuipm.conic.certificate.sharpening import sharpened
from gpuipm.conic.program import Candidate, Judgement, Program
from gpuipm.sdp.certificate.points import status_of
from gpuipm.sdp.result import SDPStatus


class Units(Protocol):
    """The sizes that a method would expect of z, x and s."""

    rows: Array
    columns: Array
    slacks: Array


def judge(program: Program, found: Candidate, tol: float, units: Units | None = None) -> Judgement:
    """What a candidate proves. A ray is first made exact, and is scaled to fall by one."""
    x, z = found.x, found.z
    if not (found.is_x_ray or found.is_z_ray):
        errors = solution_errors(program, x, z)
        return Judgement(found, status_of(max(errors.summary), tol), errors)
    if found.is_z_ray:
        conditions, w, sizes = RayConditions.for_z(program), z, units.rows if units else None
    else:
        conditions = RayConditions.for_x(program)
        w = np.append(x, np.where(program.b < np.inf, -(program.A @ x), 0.0))
        sizes = np.append(units.columns, units.slacks) if units else None
    ray = (
        w
        if conditions.hold(w)
        else sharpened(conditions, w, np.ones(len(w)) if sizes is None else sizes)
    )
    if ray is None:
        return Judgement(found, SDPStatus.UNKNOWN)
    ray = ray / -dot(conditions.c, ray)
    if found.is_z_ray:
        return Judgement(Candidate(np.zeros(len(x)), ray, found.claim), found.claim)
    return Judgement(Candidate(ray[: len(x)], 0 * z, found.claim, ray[len(x) :]), found.claim)


def better(old: Judgement | None, new: Judgement) -> Judgement:
    """The new one, if it is a proof or has the smaller error."""
    return new if old is None or new.is_proof or new.error < old.error else old
