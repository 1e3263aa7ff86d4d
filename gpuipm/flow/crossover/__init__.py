"""From an interior point to an exact flow. Imports the top of `flow`, not `methods`."""
