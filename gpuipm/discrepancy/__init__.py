"""Signs x that make A x, or sum x_i A_i, small (thesis, chapter 4). Imports `backend`."""
