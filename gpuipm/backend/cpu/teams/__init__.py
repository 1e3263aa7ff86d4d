"""Running a team's function on the CPU: as Python while that is quicker, or as machine code."""
