"""Graph Laplacians, by conjugate gradients and multigrid. Imports `backend`."""
