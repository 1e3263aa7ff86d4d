"""Conic programs, as modelling tools state them, solved as SDPs. Imports `sdp`.

`program` reduces one, solves it and checks the answer. `forms` writes it as the primal or the dual
of an SDP, and `slacks` knows where each of its rows lies among that SDP's variables.
"""
