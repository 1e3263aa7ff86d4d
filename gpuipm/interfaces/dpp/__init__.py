"""CVXPY models with parameters. Under its rules of DPP, the cone program's data is affine in them."""
