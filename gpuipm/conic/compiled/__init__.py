"""Cone programs in the compiled engine: one at a time, or many of one pattern."""
