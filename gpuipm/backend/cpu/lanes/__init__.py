"""Working on eight small matrices at once, one in each lane of a vector. This loads Numba."""
