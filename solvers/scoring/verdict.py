"""The verdict on a policy's limits: met, missed, or too close to tell from a sample."""

import math
from typing import Final, Literal

from scipy.special import stdtrit

from massive_mimo_env.inputs.arrays import Floats

Verdict = Literal["met", "missed", "within sampling error"]
MET: Final = "met"
MISSED: Final = "missed"
UNDECIDED: Final = "within sampling error"
VERDICTS = (MET, UNDECIDED, MISSED)
UNDECIDED_NOTE = "The shortfall is within the sampling error, so the minimum rates may well be met."

_MANY = 1e9  # degrees of freedom, at which Student's distribution is the normal one


def sampled_verdict(slacks: Floats, half_widths: Floats, degrees_of_freedom: float | None) -> Verdict:
    """The verdict on several limits at once, with 95% confidence by Bonferroni's rule.

    Args:
        slacks: By how much each sampled mean is on the right side of its limit.
        half_widths: Half the width of each mean's own 95% interval, or infinity where there is no interval.
        degrees_of_freedom: The degrees of freedom of the intervals, if they are known.
    """
    if not len(slacks):
        return MET
    freedom = degrees_of_freedom or _MANY
    errors = half_widths * stdtrit(freedom, 1 - 0.025 / len(slacks)) / stdtrit(freedom, 0.975)
    if ((slacks < -errors) | (slacks == -math.inf)).any():
        return MISSED
    return MET if (slacks >= errors).all() else UNDECIDED
