"""Operator splitting, which needs no Hessian: each step is one projection on the cones."""
