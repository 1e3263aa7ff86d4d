"""A cone program as an SDP for the block solver. `versions` is the way in.

`loose` sets aside bounds and costs that are huge, `scaling` chooses units, `reduction` removes
variables, and `forms` writes what is left as the primal or the dual of an SDP.
"""
