"""`solve_sdp`, whose doubtful answers get the second look that a cone program's do."""
