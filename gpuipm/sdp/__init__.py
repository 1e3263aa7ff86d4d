"""Semidefinite programs (thesis, chapter 3)."""
