"""Running fused functions on the CPU: as Python while that is quicker, and then on every core."""
