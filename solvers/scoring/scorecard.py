"""`Scorecard`: a score for an agent of any library, from what really reached the env."""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import gymnasium as gym
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import VectorEnv, VectorWrapper

from massive_mimo_env.face import Uplink
from massive_mimo_env.inputs import checks
from massive_mimo_env.simulation.recording import Tape
from solvers.optima import yardstick_of
from solvers.scoring.result import Evaluation
from solvers.scoring.tally import Tally

_TAPE_ENTRIES = 2**22


class _Card:
    """What the scorecards of all faces share."""

    env: Any

    def _attach(self) -> None:
        self._face: Uplink = self.env.unwrapped
        self.clear()

    def clear(self) -> None:
        """Forget what has been recorded."""
        self._tape = Tape()
        self._tally: Tally | None = None

    def step(self, action: Any) -> Any:
        tapes = self._face.tapes
        if self._face.rehearsing:  # `evaluate` is playing, and perhaps another policy
            return self.env.step(action)
        tapes.append(self._tape)
        try:
            return self.env.step(action)
        finally:
            tapes.pop()
            if self._tape.entries > _TAPE_ENTRIES:
                self._settle()

    def _settle(self) -> Tally:
        task = self._face.massive_mimo_task
        self._tally = self._tally or Tally(task, yardstick_of(task), mixed_starts=False)
        self._tally.add(self._tape.take())
        return self._tally

    def result(self) -> Evaluation:
        """The figures and the score of all that was played since `clear`, with intervals over episodes."""
        return self.pool([self])

    @staticmethod
    def pool(cards: Iterable[Any], by_card: bool = False) -> Evaluation:
        """One result for the scorecards of several envs of one task.

        Args:
            cards: The scorecards.
            by_card: Take the intervals over cards, and not over episodes. A policy whose state outlasts episodes
                needs this, with an independent copy of it playing each card.
        """
        tallies = [card._settle() for card in cards]
        if len({tally.task for tally in tallies}) != 1:
            raise ValueError("cards must hold at least one Scorecard, and all of the same task.")
        total = Tally(tallies[0].task, tallies[0].scale, mixed_starts=False)
        for number, tally in enumerate(tallies):
            total.absorb(tally, number if by_card else None)
        if not total.slots:
            raise ValueError(
                "This Scorecard has recorded nothing: play it first. If your library copies the env, or steps it "
                "in another process, ask the copy for its result."
            )
        return total.result("as they reached the env")


class Scorecard(_Card, gym.Wrapper, RecordConstructorArgs):
    """Records the states and the levels that reach an env, whichever library drives it.

    Put it around the bare env (single, native vector or per-cell), beneath all other wrappers. It
    changes nothing. It scores all that it has recorded as one policy, so `clear` it after training.
    """

    def __new__(cls, env: Any = None, *_: Any, **__: Any) -> Any:
        if env is None:  # when unpickling
            return super().__new__(cls)
        if isinstance(getattr(env, "unwrapped", None), Uplink):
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

    def __init__(self, env: Any) -> None:
        RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self._attach()


class VectorScorecard(_Card, VectorWrapper):
    """What `Scorecard` gives for a native vector env. Steps that only reset an env are left out."""

    def __init__(self, env: VectorEnv) -> None:
        VectorWrapper.__init__(self, env)
        self._attach()


@cache
def _parallel_scorecard() -> Callable[[Any], Any]:
    from pettingzoo.utils.wrappers import BaseParallelWrapper

    class ParallelScorecard(_Card, BaseParallelWrapper):
        """What `Scorecard` gives for a per-cell env."""

        def __init__(self, env: Any) -> None:
            BaseParallelWrapper.__init__(self, env)
            self._attach()

        def __reduce__(self) -> tuple[Any, ...]:
            return Scorecard, (self.env,), vars(self)

    return ParallelScorecard
