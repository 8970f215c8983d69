"""Iterative solutions of x = offset + step(x), for a linear `step` whose powers die out.

They stop at a small residual, which does not bound the error. `Chain` bounds that where it matters.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, bicgstab, gmres

from massive_mimo_env.inputs.arrays import Floats

_QUICK_ITERATIONS = 300
_STEPS_PER_STRIDE = 32
_RESTARTS = 60


class Equation(NamedTuple):
    """x = `offset` + `step`(x), to be solved until the residual's 2-norm is about `tolerance`."""

    step: Callable[[Floats], Floats]
    offset: Floats
    tolerance: float

    def holds_at(self, x: Floats) -> bool:
        """Whether the residual is within the tolerance, or down to rounding."""
        with np.errstate(all="ignore"):
            residual = np.linalg.norm(self.offset + self.step(x) - x)
            return bool(residual <= max(10 * self.tolerance, 1e-13 * np.linalg.norm(x)) < np.inf)


def solve_quickly(equation: Equation, guess: Floats | None) -> Floats:
    """The last iterate of BiCGSTAB, which may have broken down: ask `Equation.holds_at`."""
    size = len(equation.offset)
    scale = float(np.linalg.norm(equation.offset)) or 1.0  # SciPy's tests for a breakdown are absolute
    operator = LinearOperator((size, size), lambda x: x - equation.step(x), dtype=float)
    with np.errstate(all="ignore"):
        solution, _ = bicgstab(
            operator,
            equation.offset / scale,
            x0=None if guess is None else guess / scale,
            rtol=1e-14,
            atol=equation.tolerance / scale,
            maxiter=_QUICK_ITERATIONS,
        )
        return solution * scale


def solve_patiently(equation: Equation, guess: Floats | None) -> Floats:
    """The last iterate of GMRES on many steps at a time. A long queue that drifts one way defeats BiCGSTAB."""

    def stride(x: Floats, offset: Floats | float = 0.0) -> Floats:
        for _ in range(_STEPS_PER_STRIDE):
            x = offset + equation.step(x)
        return x

    size = len(equation.offset)
    operator = LinearOperator((size, size), lambda x: x - stride(x), dtype=float)
    target = stride(np.zeros(size), equation.offset)
    solution = np.zeros(size) if guess is None else guess
    for _ in range(_RESTARTS):
        before = solution
        solution, _ = gmres(operator, target, x0=before, rtol=1e-15, atol=equation.tolerance, restart=40, maxiter=1)
        if equation.holds_at(solution) or np.array_equal(solution, before):
            break
    return solution
