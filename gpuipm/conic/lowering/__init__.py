"""A cone program as a block SDP.

`reduction` takes out the shortest equalities. `forms` writes what is left as the primal or the dual
of an SDP, and `rows` knows where each row then lies among that SDP's variables.
"""
