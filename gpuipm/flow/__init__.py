"""Exact maximum flow and minimum cut (thesis, chapter 2)."""
