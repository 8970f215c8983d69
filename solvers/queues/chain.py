"""The Markov chain of one policy: its stationary law and its relative values, without its matrix.

A step drains the queues, which is sparse, and then moves the links and adds the arrivals, which is a
Kronecker product. No action moves the links, and all their states are equally likely. So the law's sum
over each link state is known, and a value that depends on the links alone changes no choice. Both
equations are solved with that part taken out, which leaves the Krylov method only the queues' own
pace, however slow the channel is.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, bicgstab, gmres

from massive_mimo_env.inputs.arrays import Floats

_FACTOR_WIDTH = 32  # small factors are merged up to here, since a pass costs more than its arithmetic
_DIRECT_STATES, _DIRECT_RESCUE = 128, 4096
_LAW_TOLERANCE = 1e-11  # relative, in the 2-norm
_PATIENT_STEPS = 32


class Motion:
    """The Kronecker product of some transition matrices, for `copies` separate vectors laid end to end."""

    def __init__(self, factors: Sequence[Floats], copies: int = 1) -> None:
        self._copies = copies
        self._factors: list[Any] = [np.ones((1, 1))]
        for factor in factors:
            last = self._factors.pop()
            merge = len(last) == 1 or len(last) * len(factor) <= _FACTOR_WIDTH
            self._factors += [np.kron(last, factor)] if merge else [last, factor]

    def expect(self, values: Floats) -> Floats:
        """The mean of `values` one step on."""
        return self._apply(self._factors, values)

    def carry(self, law: Floats) -> Floats:
        """The law one step on."""
        return self._apply([factor.T for factor in self._factors], law)

    def _apply(self, factors: list[Floats], vector: Floats) -> Floats:
        result = vector
        for factor in reversed(factors):  # each product brings the next axis to the end
            result = factor @ result.reshape(-1, len(factor)).T
        return result.reshape(-1, self._copies).T.reshape(vector.shape)


class Chain:
    """`drain` is the sparse law of the drained state. Vectors have `shape`: (link states, queue states)."""

    def __init__(self, drain: Any, motion: Motion, shape: tuple[int, int]) -> None:
        self._drain, self._reverse, self._motion, self._shape = drain, drain.T, motion, shape

    def law(self, guess: Floats | None = None) -> Floats:
        """The stationary law."""
        links, queues = self._shape
        flat = np.full(links * queues, 1 / (links * queues))

        def step(law: Floats) -> Floats:
            return self._centred(self._motion.carry(self._reverse @ law))

        start = None if guess is None else self._centred(guess)
        law = flat + _fixed_point(step, step(flat), start, _LAW_TOLERANCE * np.linalg.norm(flat) * queues**0.25)
        return law.reshape(self._shape)

    def values(self, rewards: Floats, guess: Floats, tolerance: float) -> Floats:
        """Relative values, with a mean of zero in each link state. `tolerance` bounds the root mean square error."""

        def step(values: Floats) -> Floats:
            return self._centred(self._drain @ self._motion.expect(values))

        found = _fixed_point(step, self._centred(rewards), self._centred(guess), tolerance * math.sqrt(rewards.size))
        return found.reshape(self._shape)

    def _centred(self, vector: Floats) -> Floats:
        rows = vector.reshape(self._shape)
        return (rows - rows.mean(axis=1, keepdims=True)).ravel()


def _fixed_point(step: Callable[[Floats], Floats], offset: Floats, guess: Floats | None, tolerance: float) -> Floats:
    """The x = offset + step(x), for a linear `step` whose powers die out."""
    size = len(offset)

    def solved(x: Floats) -> bool:
        return bool(np.linalg.norm(offset + step(x) - x) <= max(10 * tolerance, 1e-13 * np.linalg.norm(x)))

    if size > _DIRECT_STATES:
        with np.errstate(all="ignore"):  # a breakdown is caught by the check
            operator = LinearOperator((size, size), lambda x: x - step(x), dtype=float)
            found = bicgstab(operator, offset, x0=guess, rtol=1e-14, atol=tolerance, maxiter=300)[0]
            if solved(found):
                return found
    if size <= _DIRECT_RESCUE:
        return np.linalg.solve(np.eye(size) - np.array([step(unit) for unit in np.eye(size)]).T, offset).astype(float)

    # A long queue that drifts one way defeats short recurrences, but not many plain steps at a time.
    def stride(x: Floats, gain: Floats | float = 0.0) -> Floats:
        for _ in range(_PATIENT_STEPS):
            x = gain + step(x)
        return x

    operator, target = LinearOperator((size, size), lambda x: x - stride(x), dtype=float), stride(0 * offset, offset)
    found = guess
    for _ in range(60):
        found = gmres(operator, target, x0=found, rtol=1e-15, atol=tolerance, restart=40, maxiter=1)[0]
        if solved(found):
            return found
    raise ArithmeticError("The queues settle too slowly for their long run to be computed: reduce buffer_packets.")
