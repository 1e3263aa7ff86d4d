"""Semidefinite programs. `solve` follows a `plan`, whose methods run on a `prepared` problem.

Imports: methods, equations, model, cones, presolve, data; each only from those after it.
"""
