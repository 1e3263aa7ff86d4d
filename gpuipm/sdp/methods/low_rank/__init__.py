"""X = V V' with few columns in V, for one block whose diagonal is fixed (after Burer, Monteiro)."""
