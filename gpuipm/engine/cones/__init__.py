"""The engine's cones, one to a file. `base` says what the method needs of each."""
