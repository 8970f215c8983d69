"""`LiveNetwork`: the one network of a live run, and `LiveEnvFactory`, whose envs are windows on that network."""

import os
import threading
from operator import attrgetter
from typing import Any, NoReturn

import numpy as np
from gymnasium.vector import AutoresetMode, VectorWrapper
from numpy.typing import ArrayLike

from massive_mimo_env import Task
from massive_mimo_env.inputs.arrays import Bools, Floats, Ints
from massive_mimo_env.simulation.simulator import Simulator
from solvers.agents.env_factory import EnvFactory
from solvers.optimum.sampling import stream

BLOCK_SLOTS = 100
"""The sums are kept for each block of so many slots."""
_NETWORK_DRAWS = 0x11FE
_FEWEST_SPARE_SLOTS = 10_000


class RunOver(BaseException):
    """Ends a method that goes on after its run. Like Ctrl-C, this error passes the method's own `except Exception`."""


class _NewUsers:
    """Stands in for one env's `Simulator` where users roam: each slot has new users. Drops are drawn in batches."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._model = task.model
        self._drops = Simulator(task.scenario.replace(initial_state=None), task.channel, (BLOCK_SLOTS,))
        self._row = 0

    state = property(lambda self: self._drops.state[self._row])
    gains = property(lambda self: self._drops.gains[self._row])
    places = property(lambda self: self._drops.places[self._row])
    episodes = property(lambda self: self._drops.episodes[self._row])

    def reset(self, rng: np.random.Generator) -> None:
        self._drops.reset(rng)
        self._row = 0

    def step(self, levels: Ints, rng: np.random.Generator) -> Floats:
        outcomes = self._task.channel_type.compute_outcomes(self._model, self.gains[None], levels[None])[0]
        self._row += 1
        if self._row == BLOCK_SLOTS:
            self.reset(rng)
        return outcomes


class LiveNetwork:
    """A network that runs once, and sums the outcomes of its slots. Its draws do not depend on the levels.

    Args:
        task: What to simulate.
        seed: Fixes the fading and the arrivals.
        slots: The budget. Later slots do not count.

    Attributes:
        played: The slots so far, counted or not.
        broken_rule: The first error with which the network refused something, even if the method caught that error.
    """

    def __init__(self, task: Task, seed: int, slots: int) -> None:
        self.task = task
        self.slots = slots
        self.played = 0
        self.broken_rule: ValueError | None = None
        scenario = task.scenario
        has_new_users = scenario.roaming and not task.traffic.has_queues
        self._rng = stream(seed, _NETWORK_DRAWS)
        self.simulator = _NewUsers(task) if has_new_users else Simulator(scenario, task.channel, ())
        self.simulator.reset(self._rng)
        self._block: list[bytes] = []  # the outcome rows. Bytes are the quickest copy, which no method can edit.
        self._block_end = min(BLOCK_SLOTS, slots)
        self._block_sums: list[Floats] = []

    def play(self, levels: Ints) -> Floats:
        """Transmit for one slot, at levels of the shape (users,). Returns the slot's outcome row."""
        outcomes = self.simulator.step(levels, self._rng)
        self._block.append(outcomes.tobytes())
        self.played += 1
        if self.played == self._block_end:
            self._close_block()
        return outcomes

    def _close_block(self) -> None:
        if self.played <= self.slots:
            rows = np.frombuffer(b"".join(self._block)).reshape(len(self._block), -1)
            self._block_sums.append(rows.sum(axis=0))
        elif self.played > self.slots + max(self.slots, _FEWEST_SPARE_SLOTS):
            raise RunOver("The method has gone far past its budget.")
        self._block.clear()
        self._block_end += BLOCK_SLOTS
        if self.played < self.slots:
            self._block_end = min(self._block_end, self.slots)

    @property
    def block_sums(self) -> Floats:
        """Shape (blocks, outcomes): the sum of the outcome rows of each finished block."""
        return np.array(self._block_sums)

    def refuse(self, message: str) -> NoReturn:
        """Raise an error, and remember that the run is void."""
        error = ValueError(message)
        self.broken_rule = self.broken_rule or error
        raise error

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "A live network cannot be copied, pickled or sent to another process: keep its env in the training "
            "function's own process, and out of the policy that the function returns."
        )


class _Window:
    """Stands in for an env's own `Simulator`. A reset only starts the count towards the env's time limit anew."""

    def __init__(self, factory: "LiveEnvFactory") -> None:
        self._factory = factory
        self._network = factory.network
        self._simulator = factory.network.simulator
        self._began = 0

    state = property(attrgetter("_simulator.state"))
    gains = property(attrgetter("_simulator.gains"))
    places = property(attrgetter("_simulator.places"))
    episodes = property(attrgetter("_simulator.episodes"))
    ages = property(lambda self: self._network.played - self._began)

    def reset(self, rng: np.random.Generator, mask: Bools | None = None) -> None:
        if mask is None or mask[0]:
            self._began = self._network.played

    def step(self, levels: Ints, rng: np.random.Generator, active: Bools | None = None) -> Floats:
        with self._factory.turn:
            if self._factory.player is not self:
                self._factory.let_play(self)
            return self._network.play(levels)


class _BatchWindow(_Window):
    """The same for a vector env, whose arrays have a first axis of length 1."""

    state = property(lambda self: self._simulator.state[None])
    gains = property(lambda self: self._simulator.gains[None])
    places = property(lambda self: self._simulator.places[None])
    episodes = property(lambda self: np.array([self._simulator.episodes]))
    ages = property(lambda self: np.array([self._network.played - self._began]))

    def step(self, levels: Ints, rng: np.random.Generator, active: Bools | None = None) -> Floats:
        return super().step(levels[0], rng)[None]


class _NoIdleStep(VectorWrapper):
    """Resets a truncated vector env at once. Its next step then plays a slot, where it would only have reset."""

    def step(self, actions: ArrayLike) -> tuple[Any, ...]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        if truncated.any():
            self.env.reset()
        return observations, rewards, terminated, truncated, info


class LiveEnvFactory(EnvFactory):
    """The `make_env` of a live run.

    Args:
        network: What every env shows.
        optimal_multipliers: The multipliers of the score.
        seed: For the envs' spaces.

    Attributes:
        turn: Held for each slot, so that the steps of several threads follow one another.
    """

    def __init__(self, network: LiveNetwork, optimal_multipliers: Floats, seed: int) -> None:
        super().__init__(network.task, optimal_multipliers, None, seed=seed)
        self.network = network
        self.player: _Window | None = None
        self.turn = threading.Lock()
        self._own_process = os.getpid()
        self._is_closed = False

    def __reduce__(self) -> NoReturn:
        self.network.__reduce__()  # it says why not

    def close(self) -> None:
        """Take the network back from the method, once any slot that one of its threads is playing has ended."""
        with self.turn:
            self.player = None
            self._is_closed = True

    def let_play(self, window: _Window) -> None:
        """Make an env the one that is stepped, unless another is that already."""
        if self._is_closed:
            raise RunOver("The method has returned, so its env plays no more slots.")
        if self.player is not None or os.getpid() != self._own_process:
            self.network.refuse(
                "A second env was stepped, or one in another process, but a live run has one network: step one env "
                "only, and leave out any evaluation env."
            )
        self.player = window

    def __call__(self, num_envs: int | None = None, **keywords: Any) -> Any:
        """As for `EnvFactory`, but by default no episode ends."""
        if num_envs not in (None, 1):
            self.network.refuse(
                f"num_envs={num_envs!r} is not possible in a live run, which has one network: call make_env() or "
                "make_env(num_envs=1)."
            )
        if keywords.get("vectorization_mode") not in (None, "vector_entry_point"):
            self.network.refuse("vectorization_mode is not possible in a live run: leave it out.")
        env = super().__call__(num_envs, **{"max_episode_steps": None, **keywords})
        if changed := self.usage.changed_fields:
            self.network.refuse(
                f"make_env was given another {' and '.join(changed)}, but the scenario of a live run cannot be "
                "changed: leave that out."
            )
        env.unwrapped._simulator = _Window(self) if num_envs is None else _BatchWindow(self)
        env.unwrapped.count_steps = None  # the network counts them
        if num_envs and env.unwrapped.max_episode_steps and env.unwrapped.autoreset_mode is AutoresetMode.NEXT_STEP:
            return _NoIdleStep(env)
        return env

    @property
    def steps(self) -> int:
        """The slots that have been played so far."""
        return self.network.played
