"""Measuring this machine, for `gpuipm bench`: each operation, and each solver from end to end."""
