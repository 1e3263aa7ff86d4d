"""The primal-dual methods for problems so small that Python's overhead would be most of the time.

A whole step is one compiled call on the host. `iteration`, and the loops below it, load Numba.
"""
