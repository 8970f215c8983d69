"""The Markov chain of one policy: its stationary distribution, its relative values and its long-run means.

A step drains the queues, which is sparse, and then moves the links and adds the arrivals, which is a
Kronecker product. No action moves the links, and all their states are equally likely. So the distribution's sum
over each link state is known, and a value that depends on the links alone changes no choice. The iterative
methods take that part out, which leaves them only the queues' own pace, however slow the channel is.

A long-run mean of f comes with a bound on its error. For any h, it is also the long-run mean of d = f + P·h − h.
So it lies between the means over link states of the least and of the greatest d in each. Relative values h make that
bracket narrow. Where they do not, GTH elimination takes over, and where the chain is too large for that, it is refused.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from massive_mimo_env.inputs.arrays import Bools, Floats, Ints
from solvers.errors import SlowMixingError
from solvers.optimum.queues.elimination import Elimination
from solvers.optimum.queues.krylov import Equation, solve_patiently, solve_quickly

ACCURACY = 1e-9
"""The bound on the relative error of a long-run mean."""
ROUNDING = 8 * float(np.finfo(float).eps)
"""What rounding can add to P·h − h, as a share of the largest |h|."""
MAX_ELIMINATED_STATES = 6600
"""The largest chain whose dense matrix is built, in 350 MB."""

_ALWAYS_ELIMINATED_STATES = 256  # up to here, it is the faster method too
_FACTOR_WIDTH = 32  # small factors are merged up to here, since a pass costs more than its arithmetic
_NEGLIGIBLE = 1e-100  # far below `ROUNDING`; smaller probabilities make slow, subnormal products
_DISTRIBUTION_TOLERANCE = 1e-11  # relative, in the 2-norm
# The leak and underflow change each row of the matrix by about 1e-280. That changes a stationary probability by at
# most so much times the longest mean time to reach the anchor.
_TINY_LEAK = 1e-280
_LONGEST_TIME = 1e240
_VALUE_LEAK = 1e-12  # keeps relative values small enough for their differences to survive rounding
_REFINEMENTS = 4
_ROWS_AT_ONCE = 256


def _kron(first: Floats, second: Floats) -> Floats:
    return np.kron(first, second).astype(np.float64, copy=False)


class Motion:
    """The part of a step that no action changes: the links move, and packets arrive.

    Args:
        link_chains: Each link's transition matrix.
        arrivals: For each queue, the transition matrix from its length once drained to its next length.
        copies: How many separate vectors are laid end to end.
    """

    def __init__(self, link_chains: Sequence[Floats], arrivals: Sequence[Floats], copies: int = 1) -> None:
        self.link_chains = link_chains
        self.arrivals = arrivals
        self._copies = copies
        self._factors: list[Floats] = [np.ones((1, 1))]
        for matrix in (*link_chains, *arrivals):
            factor = np.where(matrix < _NEGLIGIBLE, 0.0, matrix)
            last = self._factors[-1]
            if len(last) == 1 or len(last) * len(factor) <= _FACTOR_WIDTH:
                self._factors[-1] = _kron(last, factor)
            else:
                self._factors.append(factor)

    def expect(self, values: Floats) -> Floats:
        """The mean of `values` one step on."""
        return self._apply(self._factors, values)

    def carry(self, distribution: Floats) -> Floats:
        """The distribution one step on."""
        return self._apply([factor.T for factor in self._factors], distribution)

    def _apply(self, factors: list[Floats], vector: Floats) -> Floats:
        result = vector
        for factor in reversed(factors):  # each product brings the next axis to the end
            result = factor @ result.reshape(-1, len(factor)).T
        return result.reshape(-1, self._copies).T.reshape(vector.shape)


class BoundedMeans(NamedTuple):
    """Estimates of long-run means, and bounds on their errors."""

    mean: Floats
    error: Floats

    @property
    def narrow(self) -> Bools:
        """Whether each is known to the relative `ACCURACY`."""
        return self.error <= ACCURACY * self.mean


class Chain:
    """One policy's chain.

    Args:
        drain: From each state, the distribution of the state once the queues are drained.
        motion: What follows that.
        shape: The shape of a vector over states: (link states, queue states).
    """

    def __init__(self, drain: sparse.csr_array, motion: Motion, shape: tuple[int, int]) -> None:
        self._drain = drain
        self._reverse = drain.T
        self._motion = motion
        self._shape = shape
        self._size = shape[0] * shape[1]

    def step(self, distribution: Floats) -> Floats:
        """A flat distribution over states, one slot later."""
        return self._motion.carry(self._reverse @ distribution)

    def long_run_means(self, quantities: Floats, eliminate: bool = False) -> Floats:
        """The long-run means of non-negative quantities, to the relative `ACCURACY`.

        Args:
            quantities: The value of each quantity in each state, shape (quantities, states).
            eliminate: Go straight to elimination, if the chain is small enough.

        Raises:
            SlowMixingError: No method can bound the error.
        """
        can_eliminate = self._size <= MAX_ELIMINATED_STATES
        if self._size > _ALWAYS_ELIMINATED_STATES and not (eliminate and can_eliminate):
            means = []
            for quantity in quantities:
                bracket = self.bracket(quantity, patient=not can_eliminate)
                if not bracket.narrow.all():
                    break
                means.append(bracket.mean[0])
            else:
                return np.array(means)
        if not can_eliminate:
            raise self._too_slow()
        return quantities @ self._eliminated_distribution()

    def bracket(self, quantity: Floats, copies: int = 1, patient: bool = False) -> BoundedMeans:
        """The long-run mean of a flat `quantity` in each of `copies` separate chains, by an iterative method."""
        values = np.zeros(self._size)
        tolerance = ACCURACY * float(quantity.mean()) / 10
        bracket = self._bracket_from(quantity, values, copies)
        solve = solve_quickly
        for _ in range(_REFINEMENTS):
            equation = self._value_equation(quantity, tolerance)
            found = solve(equation, values)
            if not equation.holds_at(found):
                if not patient or solve is solve_patiently:
                    break
                solve = solve_patiently
                continue
            values = found
            bracket = self._bracket_from(quantity, values, copies)
            if bracket.narrow.all():
                break
            tolerance = min(tolerance, ACCURACY * float(np.abs(bracket.mean).min())) / 30
        return bracket

    def _bracket_from(self, quantity: Floats, values: Floats, copies: int) -> BoundedMeans:
        corrected = (quantity + self._expect(values) - values).reshape(copies, -1, self._shape[1])
        low = corrected.min(axis=2).mean(axis=1)
        high = corrected.max(axis=2).mean(axis=1)
        mean = corrected.mean(axis=(1, 2))
        rounding = ROUNDING * (np.abs(values) + quantity).reshape(copies, -1).max(axis=1)
        return BoundedMeans(mean, np.maximum(high - mean, mean - low) + rounding)

    def distribution(self, guess: Floats | None = None, eliminate: bool = False) -> Floats:
        """The stationary distribution. Nothing bounds its error, unless it comes from elimination.

        Args:
            guess: The stationary distribution of a similar policy.
            eliminate: Go straight to elimination, if the chain is small enough.
        """
        can_eliminate = self._size <= MAX_ELIMINATED_STATES
        if self._size > _ALWAYS_ELIMINATED_STATES and not (eliminate and can_eliminate):
            uniform = np.full(self._size, 1 / self._size)
            tolerance = _DISTRIBUTION_TOLERANCE * float(np.linalg.norm(uniform)) * self._shape[1] ** 0.25
            equation = Equation(lambda x: self._centred(self.step(x)), self._centred(self.step(uniform)), tolerance)
            deviation = self._iterate(equation, None if guess is None else self._centred(guess))
            if deviation is not None:
                return (uniform + deviation).reshape(self._shape)
        return self._eliminated_distribution().reshape(self._shape)

    def values(self, rewards: Floats, guess: Floats, tolerance: float) -> Floats:
        """Relative values, with a mean of zero in each link state. `tolerance` is for the root mean square residual."""
        equation = self._value_equation(rewards, tolerance)
        values = self._centred(guess)
        found = self._iterate(equation, values) if self._size > _ALWAYS_ELIMINATED_STATES else None
        if found is not None:
            return found.reshape(self._shape)
        order = self._order_around(anchor=0)
        elimination = Elimination(self._matrix(order), _VALUE_LEAK)
        distribution = elimination.stationary_distribution()
        for _ in range(_REFINEMENTS):  # these take out what the leak and rounding have added
            residual = (equation.offset + equation.step(values) - values)[order]
            values[order] += elimination.totals_until_anchor(residual - distribution @ residual)
            values = self._centred(values)
        return values.reshape(self._shape)

    def _value_equation(self, rewards: Floats, tolerance: float) -> Equation:
        return Equation(lambda x: self._centred(self._expect(x)), self._centred(rewards), tolerance * self._size**0.5)

    def _iterate(self, equation: Equation, guess: Floats | None) -> Floats | None:
        """An iterative solution, or `None` where elimination should take over."""
        solution = solve_quickly(equation, guess)
        if equation.holds_at(solution):
            return solution
        if self._size <= MAX_ELIMINATED_STATES:
            return None
        solution = solve_patiently(equation, guess)
        if not equation.holds_at(solution):
            raise self._too_slow()
        return solution

    def _eliminated_distribution(self) -> Floats:
        """The flat stationary distribution. Its anchor is the first state or, if that is too rare, the likeliest."""
        anchor = 0
        distribution = np.empty(self._size)
        for _ in range(2):
            order = self._order_around(anchor)
            elimination = Elimination(self._matrix(order), _TINY_LEAK)
            distribution[order] = elimination.stationary_distribution()
            if elimination.totals_until_anchor(np.ones(self._size)).max() < _LONGEST_TIME:
                return distribution
            anchor = int(distribution.argmax())
        raise SlowMixingError(
            f"Under this policy the queues take more than {_LONGEST_TIME:.0e} slots to pass between short and long, "
            "so their long run cannot be computed, and no episode would reach it: reduce buffer_packets."
        )

    def _order_around(self, anchor: int) -> Ints:
        """The states by their distance from `anchor`. Similar queues stay close, which keeps the matrix banded."""
        queue_state = np.arange(self._size) % self._shape[1]
        distance = np.abs(queue_state - queue_state[anchor])
        distance[anchor] = -1
        return np.argsort(distance, kind="stable")

    def _matrix(self, order: Ints) -> Floats:
        """The dense transition matrix, with its states in `order`."""
        link_state, queue_state = np.divmod(order, self._shape[1])
        links = reduce(_kron, self._motion.link_chains)
        arrivals = reduce(_kron, self._motion.arrivals)
        drain = self._drain[order]
        # Draining leaves the link state as it is.
        queue_drain = sparse.csr_array(
            (drain.data, drain.indices % self._shape[1], drain.indptr), shape=(self._size, self._shape[1])
        )
        matrix = np.empty((self._size, self._size))
        for first in range(0, self._size, _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            matrix[rows] = (queue_drain[rows] @ arrivals)[:, queue_state] * links[link_state[rows]][:, link_state]
        return matrix

    def _too_slow(self) -> SlowMixingError:
        return SlowMixingError(
            f"The long run of these queues cannot be computed to a relative {ACCURACY:.0e}: under this policy they "
            f"settle too slowly, or are almost always empty. A method that copes takes up to {MAX_ELIMINATED_STATES:,} "
            f"states, and there are {self._size:,}: reduce buffer_packets or link_states, or change load."
        )

    def _expect(self, values: Floats) -> Floats:
        return self._drain @ self._motion.expect(values)

    def _centred(self, vector: Floats) -> Floats:
        rows = vector.reshape(self._shape)
        return (rows - rows.mean(axis=1, keepdims=True)).ravel()
