"""The `gpuipm` command, one file a subcommand. Imports anything."""
