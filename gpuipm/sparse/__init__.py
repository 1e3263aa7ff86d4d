"""Sparse symmetric matrices on the host: orderings, and the factorisations that follow them."""
