"""What a method's candidate proves about a program."""

from dataclasses import replace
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
    turn, n = program.rotations, len(x)
    T = turn.matrix()
    if found.is_z_ray:
        conditions, w = RayConditions.for_z(program), turn.halved(T @ z)
        sizes = units.rows if units else np.ones(len(w))
    else:
        conditions = RayConditions.for_x(program)
        w = np.append(x, -(conditions.M[: len(z), :n] @ x))
        sizes = np.append(units.columns, units.slacks) if units else np.ones(len(w))
    if (ray := w if conditions.hold(w) else sharpened(conditions, w, sizes)) is None:
        return Judgement(found, SDPStatus.UNKNOWN)
    ray = ray / -dot(conditions.c, ray)
    if found.is_z_ray:
        return Judgement(Candidate.z_ray(T @ ray, n), found.claim)
    return Judgement(Candidate(ray[:n], 0 * z, found.claim, T @ turn.halved(ray[n:])), found.claim)


def better(old: Judgement | None, new: Judgement) -> Judgement:
    """The new one, if it is a proof or has the smaller error."""
    return new if old is None or new.is_proof or new.error < old.error else old


def unproved(program: Program, found: Judgement, tol: float) -> Judgement:
    """With no claim. A ray's arrays are measured as a point's."""
    if found.details is None:
        point = judge(program, Candidate(found.candidate.x, found.candidate.z), tol)
        found = replace(point, sdp_result=found.sdp_result)
    return replace(found, status=SDPStatus.UNKNOWN)
