"""CVXPY models with parameters. Under the rules of DPP, the data is affine in them."""
