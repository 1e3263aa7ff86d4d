"""One file a cone, behind the interface in `base`. Imports nothing else of `sdp`."""
