"""The standard form: min x'P x / 2 + q'x + offset, subject to A x + s = b with s in the cones.

`problem` checks the caller's data, `solve` finds an answer, and `certificate` judges it on that
data. The answer comes from the engine, through `compiled`; or from the block solver, through
`lowering`. `solver` keeps a pattern for many solves.
"""
