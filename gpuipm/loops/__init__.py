"""How Python becomes machine code: plain loops, fused loops, teams, their cache, and threads."""
