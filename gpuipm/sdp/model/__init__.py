"""The problem as methods see it: storage and Schur formulas. Imports `cones` and `data`."""
