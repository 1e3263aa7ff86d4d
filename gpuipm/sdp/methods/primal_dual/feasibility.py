"""Problems with no objective, where any feasible point is optimal.

If C = 0, then y = 0 and S = 0 solve the dual. Making an iterate's dual side feasible is then
needless, and harmful: X grows without bound wherever it can, and its rounding hides the primal
residual. So the dual residual is left as it starts, where it acts as a cost on the trace of X.
If b = 0, the same holds with the sides exchanged.
"""

from dataclasses import replace

from gpuipm.sdp.model.measures import Measures, Residuals
from gpuipm.sdp.model.model import Model, Point


def waive_trivial_side(
    model: Model, residuals: Residuals, measures: Measures
) -> tuple[Residuals, Measures]:
    """The residuals still to remove, and the errors once `zero_trivial_side` has been applied."""
    no_gap = {"objective": 0.0, "dual_objective": 0.0, "gap_error": 0.0, "relative_gap": 0.0}
    if not model.scales.max_c:
        residuals = replace(residuals, dual=None)
        measures = replace(measures, dual_error=0.0, relative_dual=0.0, **no_gap)
    if not model.scales.max_b:
        residuals = replace(residuals, primal=model.b)
        measures = replace(measures, primal_error=0.0, primal_residual=0.0, **no_gap)
    return residuals, measures


def zero_trivial_side(model: Model, point: Point) -> Point:
    """Put zero in place of the side that it solves."""
    if not model.scales.max_c:
        point = replace(point, y=model.zero_point().y, S=model.zero_point().S)
    if not model.scales.max_b:
        point = replace(point, X=model.zero_point().X, free=model.zero_point().free)
    return point
