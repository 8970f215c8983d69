"""The model of a channel whose gains are observed as they are, with no bins."""

from functools import lru_cache

import numpy as np
from gymnasium.spaces import Box
from typing_extensions import override

from massive_mimo_env.inputs import limits
from massive_mimo_env.inputs.arrays import Floats, Ints, Observations
from massive_mimo_env.scenario import Scenario
from massive_mimo_env.simulation.network import LinkScale, RateModel
from massive_mimo_env.simulation.outcomes import column_starts

LOG_RANGE = limits.LOG_GAIN_RANGE


class GainModel(RateModel):
    """An observation is log₁₀(gain × 1 mW / noise) in float32, and a rate is log₂(1 + SINR) at those very gains."""

    finite_states = False
    defining_channel = None

    def __init__(self, scenario: Scenario) -> None:
        from massive_mimo_env.radio.kernels import exp10
        from massive_mimo_env.simulation.gain_kernel import compute_outcomes

        super().__init__(scenario)
        self._exp10 = exp10
        self._compute_outcomes = compute_outcomes
        self._width = column_starts(scenario.users, 0, 0).end

    def __reduce__(self) -> tuple[object, ...]:
        return gain_model, (self.scenario,)

    @staticmethod
    @override
    def of(scenario: Scenario) -> "GainModel":
        return gain_model(scenario)

    @staticmethod
    @override
    def observation_space(scenario: Scenario, entries: slice | Ints) -> Box:
        ranges = [LOG_RANGE, (0, scenario.buffer_packets)]
        low, high = np.repeat(ranges, [scenario.links, scenario.queues], axis=0)[entries].T.astype(np.float32)
        return Box(low, high)

    @staticmethod
    @override
    def link_scale(scenario: Scenario) -> LinkScale:
        return LinkScale(
            title="Link gains",
            axis_label="gain over noise (dB at 1 mW)",
            heading="gains over noise (dB at 1 mW)",
            factor=10,
            limits=(-40, 60),
            colours=256,
            labelled=False,
        )

    @override
    def mean_gains(self, observations: Observations) -> Floats:
        gains = np.empty((*observations.shape[:-1], *self.transmitters.shape))
        self._exp10(np.ascontiguousarray(observations, np.float32).ravel(), gains.ravel())
        return gains

    @override
    def outcomes(self, observations: Observations, levels: Ints) -> Floats:
        if levels.ndim == 1 == observations.ndim:  # a single slot, as in each step of one env
            rows = np.empty(self._width)
        else:
            batch = levels.shape[:-1]
            rows = np.empty((*batch, self._width))
            if observations.shape[:-1] != batch:
                observations = np.broadcast_to(observations, (*batch, self.transmitters.size))
        log_gains = np.ascontiguousarray(observations, np.float32)
        levels = np.ascontiguousarray(levels, np.int64)
        self._compute_outcomes(log_gains, levels, self.transmitters, self.levels, rows)
        if not self.is_rate_sum:
            self.complete_objective(rows, levels)
        return rows


@lru_cache(maxsize=4)
def gain_model(scenario: Scenario) -> GainModel:
    """The `GainModel` of a scenario."""
    return GainModel(scenario)
