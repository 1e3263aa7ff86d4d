"""Exact maximum flow and minimum cut (thesis, chapter 2). Imports `laplacian` and `backend`."""
