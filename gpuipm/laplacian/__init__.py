"""Weighted graph Laplacians: preconditioned conjugate gradients on either back end."""
