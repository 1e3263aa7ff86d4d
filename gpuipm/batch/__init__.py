"""Many small SDPs of one shape, side by side. Imports `sdp`, for any that this leaves."""
