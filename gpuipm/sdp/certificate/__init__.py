"""Checking an answer against the caller's own data.

This shares no data structure with the methods, and uses no custom kernel or compiled loop. So
a fault in those can make a solve fail, but cannot make it lie.
"""

from gpuipm.sdp.certificate.points import (
    NEAR_OPTIMAL_TOL,
    RAY_TOL,
    Checker,
    Verdict,
    verdict_on_zero,
)

__all__ = ["NEAR_OPTIMAL_TOL", "RAY_TOL", "Checker", "Verdict", "verdict_on_zero"]
