"""Judging an answer on a program's own data, by plain code that shares nothing with the methods."""
