"""`Scorecard`: a score for an agent of any library, from what really reached the env."""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, cast

import gymnasium as gym
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import VectorEnv, VectorWrapper
from numpy.typing import ArrayLike

from massive_mimo_env.base_env import BaseEnv
from massive_mimo_env.inputs import checks
from massive_mimo_env.simulation.recording import SlotRecorder
from massive_mimo_env.targets import Env
from solvers.optimum.dispatch import scorer_for
from solvers.scoring.result import Evaluation
from solvers.scoring.rollout_statistics import Place, RolloutStatistics

_RECORDED_ENTRIES = 2**22


class _Card:
    """What the scorecards of all kinds of env share."""

    env: Any

    def _attach(self) -> None:
        self._base_env: BaseEnv = self.env.unwrapped
        self.clear()

    def clear(self) -> None:
        """Forget what has been recorded."""
        self._recorder = SlotRecorder()
        self._statistics: RolloutStatistics | None = None

    def step(self, action: ArrayLike) -> Any:
        """Step the env, and record the slot.

        Args:
            action: Whatever the env takes.

        Returns:
            What the env returns.
        """
        recorders = self._base_env.recorders
        if self._base_env.evaluating:  # `evaluate` is running, and perhaps another policy
            return self.env.step(action)
        recorders.append(self._recorder)
        try:
            return self.env.step(action)
        finally:
            recorders.pop()
            if self._recorder.entries > _RECORDED_ENTRIES:
                self._flush()

    def _flush(self) -> RolloutStatistics:
        task = self._base_env.massive_mimo_task
        self._statistics = self._statistics or RolloutStatistics(task, scorer_for(task), mixed_starts=False)
        self._statistics.add(self._recorder.take())
        return self._statistics

    def result(self) -> Evaluation:
        """The metrics and the score of all that was run since `clear`, with intervals over episodes."""
        return self.pool([self])

    @staticmethod
    def pool(cards: Iterable["_Card"], by_card: bool = False) -> Evaluation:
        """One result for the scorecards of several envs of one task.

        Args:
            cards: The scorecards.
            by_card: Take the intervals over cards, and not over episodes. A policy whose state outlasts episodes
                needs this, with an independent copy of it running each card.

        Returns:
            The evaluation of all that they recorded.

        Raises:
            ValueError: The cards are of different tasks, or have recorded nothing.
        """
        all_statistics = [card._flush() for card in cards]
        if len({statistics.task for statistics in all_statistics}) != 1:
            raise ValueError("cards must hold at least one Scorecard, and all of the same task.")
        total = RolloutStatistics(all_statistics[0].task, all_statistics[0].scorer, mixed_starts=False)
        for number, statistics in enumerate(all_statistics):
            total.absorb(statistics, Place(number) if by_card else None)
        if not total.slots:
            raise ValueError(
                "This Scorecard has recorded nothing: run it first. If your library copies the env, or steps it "
                "in another process, ask the copy for its result."
            )
        return total.result("as they reached the env")


class Scorecard(_Card, gym.Wrapper, RecordConstructorArgs):
    """Records the states and the levels that reach an env, whichever library drives it.

    Put it around the bare env (single, native vector or per-cell), beneath all other wrappers. It
    changes nothing. It scores all that it has recorded as one policy, so `clear` it after training.

    Args:
        env: A single, native vector or per-cell env, as `gym.make` or its like returns it.

    Example:
        >>> card = Scorecard(gym.make("MassiveMIMO-v0"))
        >>> for seed in range(20):
        ...     _ = card.reset(seed=seed)
        ...     for _ in range(100):
        ...         _ = card.step([12, 12])
        >>> card.result().samples
        2000
    """

    def __new__(cls, env: object = None, *_: object, **__: object) -> Any:
        """Give a vector or per-cell env the scorecard of its own kind."""
        if env is None:  # when unpickling
            return super().__new__(cls)
        if isinstance(getattr(env, "unwrapped", None), BaseEnv):
            if isinstance(env, gym.Env):
                return super().__new__(cls)
            if isinstance(env, VectorEnv):
                return VectorScorecard(env)
            if hasattr(env, "possible_agents") and not hasattr(env, "agent_iter"):
                return _parallel_scorecard()(env)
        raise ValueError(
            f"env={checks.show(env)} is not a single, native vector or per-cell massive MIMO env: put a Scorecard "
            'around each gym.make("MassiveMIMO-v0"), beneath all other layers, and join them with Scorecard.pool.'
        )

    def __init__(self, env: Env) -> None:
        RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, cast(gym.Env, env))
        self._attach()


class VectorScorecard(_Card, VectorWrapper):
    """What `Scorecard` gives for a native vector env. Steps that only reset an env are left out."""

    def __init__(self, env: VectorEnv) -> None:
        VectorWrapper.__init__(self, env)
        self._attach()


@cache
def _parallel_scorecard() -> Callable[[object], _Card]:
    from pettingzoo.utils.wrappers import BaseParallelWrapper

    class ParallelScorecard(_Card, BaseParallelWrapper):
        """What `Scorecard` gives for a per-cell env."""

        def __init__(self, env: object) -> None:
            BaseParallelWrapper.__init__(self, env)
            self._attach()

        def __reduce__(self) -> tuple[object, ...]:
            return Scorecard, (self.env,), vars(self)

    return ParallelScorecard
