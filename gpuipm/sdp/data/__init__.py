"""The problem as it was given, checked. Imports nothing else of `sdp`."""
