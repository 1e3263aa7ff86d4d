"""Readers and writers, one file a format. Imports the solvers."""
