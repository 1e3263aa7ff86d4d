"""The Conic Benchmark Format. `sections` parses a file, and `reader` makes a program of it."""
