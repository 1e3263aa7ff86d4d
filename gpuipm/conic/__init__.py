"""The standard form: min x'P x / 2 + q'x + offset, subject to A x + s = b with s in the cones.

`problem` checks the caller's data, `solve` finds an answer, and `certificate` judges it on that
data. Between them, `loose` sets aside bounds and costs that are huge, `scaling` chooses units, and
`lowering` writes the program as an SDP for the block solver.
"""
