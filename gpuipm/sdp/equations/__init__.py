"""Factorising and solving the Newton system. Imports `model` and what is below it."""
