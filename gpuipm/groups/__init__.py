"""Splitting the rows of a table into groups that are alike."""
