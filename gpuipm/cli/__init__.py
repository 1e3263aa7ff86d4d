"""The `gpuipm` command."""
