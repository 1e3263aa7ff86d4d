"""Graph Laplacians, by preconditioned conjugate gradients. Imports `backend`."""
