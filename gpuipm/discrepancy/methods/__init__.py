"""Searches for a signing. Imports the top of `discrepancy`."""
