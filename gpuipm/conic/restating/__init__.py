"""Other statements of a program, for when its own gives no answer that can be trusted."""
