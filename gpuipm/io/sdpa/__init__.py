"""SDPA files, sparse and dense. May import the rest of `io`, and `sdp`."""
