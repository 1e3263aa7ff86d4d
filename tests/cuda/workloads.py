"""Small solves that between them launch every fused kernel. Each returns arrays of its answer."""

import gpuipm
from tests.sdp.methods.test_low_rank import fixed_diagonal


def low_rank():
    problem = fixed_diagonal(0, 20).problem(sparse=True)
    return [gpuipm.solve_sdp(problem, method="low-rank", backend="cuda", max_iterations=0).y]


WORKLOADS = [low_rank]
