"""`LoopPolicy`: the power control formula of 3GPP TS 38.213, section 7.1.1.

    p_u in dBm = min(maximum, P0 of u's cell + α·path loss of u + offset of u)

It does not follow the fading of a fixed drop. P0 is for the whole band, whereas the standard's is per resource block.
"""

import numpy as np
from numpy.typing import ArrayLike
from typing_extensions import override

from massive_mimo_env import Task
from massive_mimo_env.inputs.arrays import Floats, Ints, Observations
from massive_mimo_env.state import links_of, queues_of
from solvers.optimum.sampling import TUNING, some_observations, stream
from solvers.policies.base import ConstantPolicy, Policy

_LOSS_SAMPLES = 64


class LoopPolicy(Policy):
    """The formula above. With queues, a user who has nothing to send takes the lowest level.

    Args:
        task: What it is for.
        p0_dbm: P0, with any offset: one number, or one per user.
        alpha: The share of the path loss that the power makes up for.
        alternates: Draw one of the two levels around the power, so that their mean in dB is that power. Otherwise
            take the nearest.
    """

    def __init__(self, task: Task, p0_dbm: ArrayLike, alpha: float, alternates: bool = False) -> None:
        super().__init__(task)
        self.p0_dbm = np.asarray(p0_dbm, dtype=float)
        self.alpha = alpha
        self.alternates = alternates
        self._levels_dbm = levels_dbm(task)
        self._fixed_losses_db = fixed_losses_db(task) if task.scenario.has_one_drop else None

    def _levels(self, observations: Observations) -> Floats:
        """Shape (n, users). They may lie between two whole ones."""
        scenario = self.scenario
        losses_db = self._fixed_losses_db
        if losses_db is None:
            losses_db = estimated_losses_db(self.task, observations)
        levels_on = np.arange(scenario.lowest_level_on, scenario.power_levels)
        levels = np.interp(self.p0_dbm + self.alpha * losses_db, self._levels_dbm, levels_on)
        levels = np.broadcast_to(levels if self.alternates else levels.round(), (len(observations), scenario.users))
        return np.where(queues_of(scenario, observations) > 0, levels, 0) if scenario.queues else levels

    @override
    def act(self, observations: Observations, rng: np.random.Generator | None = None) -> Ints:
        levels = self._levels(observations)
        if rng is None or not self.alternates:
            return levels.round().astype(np.int64)
        below = levels.astype(np.int64)
        return below + (rng.random(levels.shape) < levels - below)

    @override
    def probabilities(self, observations: Observations) -> Floats | None:
        return self._shares(observations) if self.alternates else None

    def _shares(self, observations: Observations) -> Floats:
        distances = np.abs(self._levels(observations)[..., None] - np.arange(self.scenario.power_levels))
        return np.maximum(1 - distances, 0)

    def simplified(self) -> Policy:
        """Itself or, where it ignores what it observes, a constant policy, which is quicker to evaluate."""
        if not self.scenario.has_one_drop or self.scenario.queues:
            return self
        return ConstantPolicy(self.task, self._shares(np.zeros((1, self.scenario.links)))[0])

    def fingerprint(self) -> bytes:
        """Equal for policies of one task that act alike."""
        if not self.scenario.has_one_drop:
            return np.append(self.p0_dbm, self.alpha).tobytes()
        return self._levels(np.ones((1, self.scenario.links + self.scenario.queues))).tobytes()


def levels_dbm(task: Task) -> Floats:
    """The power of each level at which a user transmits."""
    return 10 * np.log10(task.scenario.powers_mw[task.scenario.lowest_level_on :])


def fixed_losses_db(task: Task) -> Floats:
    """Each user's large-scale loss to its own station."""
    cells = np.arange(task.scenario.cells)
    return -task.scenario.large_scale_gains_db[cells, cells].ravel()


def estimated_losses_db(task: Task, observations: Observations) -> Floats:
    """Shape (n, users): from each user's own observed gain, less the mean gain of the array."""
    scenario = task.scenario
    signal = task.model.mean_gains(links_of(scenario, observations))[..., 0]
    return -10 * np.log10(signal / scenario.array_gain) - scenario.noise_dbm


def _usual_losses_db(task: Task) -> Floats:
    if task.scenario.has_one_drop:
        return fixed_losses_db(task)
    return estimated_losses_db(task, some_observations(task, _LOSS_SAMPLES, stream(0, TUNING)))


def p0_range_dbm(task: Task, alpha: float) -> tuple[float, float]:
    """From where all users are at the lowest level, to where all are at the highest."""
    losses_db = _usual_losses_db(task)
    powers_dbm = levels_dbm(task)
    return powers_dbm[0] - alpha * losses_db.max(), powers_dbm[-1] - alpha * losses_db.min()
