"""The simplex method in exact arithmetic, for small programs that floating point gets wrong.

That happens where `min_rate` is at the very edge of feasibility, or where users' rates are many
orders of magnitude apart. Every float is a fraction, so the tableau can be kept in integers.
"""

import math
from fractions import Fraction

import numpy as np

from massive_mimo_env.inputs.arrays import Floats


def _integers(values: Floats) -> tuple[list[int], int]:
    """The values times a common denominator, and that denominator."""
    fractions = [Fraction(value) for value in values.tolist()]
    denominator = math.lcm(*(fraction.denominator for fraction in fractions))
    return [int(fraction * denominator) for fraction in fractions], denominator


def maximise(costs: Floats, matrix: Floats, targets: Floats) -> tuple[Floats, Floats]:
    """Maximise costs·x subject to matrix·x = targets and x >= 0. The program must have an optimum.

    Returns a vertex, and each row's price: how much the optimum falls as its target rises.
    """
    rows, columns = matrix.shape
    # Columns: the variables, an artificial one per row, the targets. The last two rows hold the
    # reduced costs of the objective and of the first phase, which drives the artificials to zero.
    tableau = np.zeros((rows + 2, columns + rows + 1), dtype=object)
    scales = []
    for row, target in enumerate(targets):
        sign = -1 if target < 0 else 1
        entries, denominator = _integers(sign * np.append(matrix[row], target))
        tableau[row, :columns] = entries[:-1]
        tableau[row, columns + row] = 1
        tableau[row, -1] = entries[-1]
        scales.append(sign * denominator)
    tableau[rows, :columns], cost_scale = _integers(costs)
    tableau[-1] = tableau[:rows].sum(axis=0)
    basis = list(range(columns, columns + rows))
    divisor = 1
    stalled = False
    while True:
        # Ranking by (first phase, objective) runs both phases in one loop.
        gains = [(tableau[-1, j], tableau[rows, j]) for j in range(columns)]
        improving = [j for j, gain in enumerate(gains) if gain > (0, 0)]
        if not improving:
            break
        # After a step that gained nothing, Bland's rule keeps the method from cycling.
        column = improving[0] if stalled else max(improving, key=gains.__getitem__)
        ratios = [
            (Fraction(tableau[i, -1], tableau[i, column]), basis[i], i) for i in range(rows) if tableau[i, column] > 0
        ]
        step, _, row = min(ratios)
        kept = tableau[row].copy()
        stalled = step == 0
        tableau = (tableau * kept[column] - np.outer(tableau[:, column], kept)) // divisor  # it divides exactly
        tableau[row] = kept
        basis[row] = column
        divisor = kept[column]
    if tableau[-1, -1] != 0:
        raise ArithmeticError("A subproblem has no solution, which is a fault of the solver: please report it.")
    x = np.zeros(columns + rows)
    x[basis] = [entry / divisor for entry in tableau[:rows, -1]]
    # A variable that only the first phase keeps out must be priced out too.
    weight = max([Fraction(0), *(Fraction(second, -first) for first, second in gains if first < 0)])
    reduced = (tableau[rows] + weight * tableau[-1])[columns:-1]
    prices = [float(entry * scale / (divisor * cost_scale)) for entry, scale in zip(reduced, scales, strict=True)]
    return x[:columns], np.array(prices)
