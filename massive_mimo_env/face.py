"""What the single, vector and multi-agent envs share: their keywords, reward, info and rendering."""

import dataclasses
import warnings
from operator import attrgetter
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Bools, Floats
from massive_mimo_env.rendering.renderer import RENDER_FPS, RENDER_MODES, Renderer
from massive_mimo_env.rendering.slot import Slot
from massive_mimo_env.scenario import FIELDS, Scenario
from massive_mimo_env.simulation.columns import Columns
from massive_mimo_env.simulation.core import Simulator
from massive_mimo_env.simulation.recording import Slots, Tape
from massive_mimo_env.spaces import action_space, boxed, cell_names, observation_space
from massive_mimo_env.specs import SpecFamily
from massive_mimo_env.tasks import Task, episode_steps, scoring_multipliers, stored_multipliers, task_of

__all__ = ["Uplink", "action_space", "cell_names", "episode_limit", "observation_space"]

_SPEC_ENTRIES = 2**14  # a larger gain map stands in the spec as its checksum


class _Flags(NamedTuple):
    box_action: bool
    box_observation: bool
    pad_reset_info: bool


_FLAGS = _Flags._fields
_KEYWORDS = (*FIELDS, "scenario", "channel", "multipliers", "render_mode", "max_episode_steps", *_FLAGS)


def episode_limit(max_episode_steps: Any, scenario: Scenario) -> int | None:
    """The checked length of an episode; `...` is the task's own. Gymnasium spells "no limit" as `None` or -1."""
    if max_episode_steps is ...:
        return episode_steps(scenario)
    if max_episode_steps is None or max_episode_steps == -1:
        return None
    return checks.integer("max_episode_steps", max_episode_steps, 1, 2**62)


def _fixed(name: str, path: str) -> Any:
    """A setting that the env holds at `path`, as an attribute that cannot be set: the simulator would not follow."""

    def refuse(_: Any, value: Any) -> None:
        raise AttributeError(
            f"{name}={checks.show(value)} cannot be set, since an env's {name} is fixed when it is made: "
            f"make a new one with {name}=."
        )

    return property(attrgetter(path), refuse)


class Uplink:
    """A `Simulator` behind the keywords of `gym.make`. Each env class adds its own API's conventions."""

    metadata: dict[str, Any] = {"render_modes": list(RENDER_MODES), "render_fps": RENDER_FPS}  # noqa: RUF012
    scenario: Scenario = _fixed("scenario", "_task.scenario")
    channel: str = _fixed("channel", "_task.channel")
    _np_random: Any = None

    def __init__(
        self,
        batch: tuple[int, ...],
        env_id: str,
        multipliers: ArrayLike | None,
        render_mode: str | None,
        keywords: dict[str, Any],
    ) -> None:
        checks.known_names(keywords, _KEYWORDS, "keyword")
        self._flags = _Flags(*(checks.flag(name, keywords.pop(name, False)) for name in _FLAGS))
        box_action, box_observation, self._pad = self._flags
        self._task = task = task_of(env_id).replace(**keywords)
        scenario, users = task.scenario, task.scenario.users
        self.render_mode = None if render_mode is None else checks.choice("render_mode", render_mode, RENDER_MODES)
        self._batch = batch
        self._simulator: Any = Simulator(scenario, task.channel, batch)
        self._actions = boxed(action_space(scenario), "action") if box_action else None
        self._observations = boxed(observation_space(task), "observation") if box_observation else None
        self._action_shape, self._power_levels = (*batch, users), scenario.power_levels
        self._columns = Columns(scenario)
        self._parts = {name: (slice(None), part) if batch else part for name, part in self._columns.parts.items()}
        self._specs = SpecFamily()  # before `_spec`, so that a deep copy meets it first
        self._spec: EnvSpec | None = None
        self.set_multipliers(_default_multipliers(task) if multipliers is None else multipliers)
        self._started = False
        self._last: Slots | None = None
        self._renderer = Renderer(task)
        self.tapes: list[Tape] = []

    @property
    def massive_mimo_task(self) -> Task:
        """The scenario and the channel, under a name that no wrapper has."""
        return self._task

    def _own_spaces(self) -> tuple[gym.Space[Any], gym.Space[Any]]:
        """The observations and the actions of one env, as its keywords write them."""
        return (
            self._observations.space if self._observations else observation_space(self._task),
            self._actions.space if self._actions else action_space(self.scenario),
        )

    @property
    def multipliers(self) -> Floats:
        """The price of each cost in the reward: ρ_u of each user's rate, then μ_u of each delay limit."""
        return self._multipliers.copy()

    @multipliers.setter
    def multipliers(self, values: ArrayLike) -> None:
        self.set_multipliers(values)

    def set_multipliers(self, values: ArrayLike) -> None:
        """Set them from the next step on: one number for all costs or one each, none negative."""
        self._multipliers = checks.multipliers(values, len(self.scenario.cost_offsets))
        self._reward_weights = self._columns.reward_weights(self._multipliers)
        self._specs.update(multipliers=self._multipliers.tolist())

    @property
    def spec(self) -> Any:
        """Gymnasium's record of how to make the env again, with its present multipliers."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if spec and np.size(spec.kwargs.get("gain_map", 0)) > _SPEC_ENTRIES:
            spec = dataclasses.replace(spec, kwargs=spec.kwargs | {"gain_map": self.scenario.gain_map})
        self._spec = spec and self._specs.adopt(spec)

    def _restart(self, rng: np.random.Generator, mask: Bools | None = None) -> None:
        self._simulator.reset(rng, mask)
        self._started, self._last = True, None

    def _observation(self) -> Any:
        state = self._simulator.state
        return state.copy() if self._observations is None else self._observations.encode(state)

    def _play(self, action: Any, played: Bools | None = None) -> tuple[Any, Floats]:
        """Pay for the state last observed, then move it. Returns the reward and the outcome rows.

        `played` leaves out of any record the envs whose step only resets them.
        """
        if not self._started:
            raise ResetNeeded("Call reset() before step().")
        if self._actions is None:
            levels = checks.indices(
                "action", action, self._action_shape, self._power_levels, "one power level per user"
            )
        else:
            levels = self._actions.decode(action, self._batch)
        simulator = self._simulator
        if self.render_mode is None and not self.tapes:
            outcomes = simulator.play(levels, self._np_random, played)
        else:
            before = simulator.state, simulator.gains, simulator.episodes, simulator.ages
            outcomes = simulator.play(levels, self._np_random, played)
            self._last = Slots(*before, levels.copy(), outcomes.copy())
            for tape in self.tapes:
                tape.add(self._last, played)
        return outcomes.dot(self._reward_weights), outcomes

    def _info(self, efficiency: Any, outcomes: Floats) -> dict[str, Any]:
        info = {"energy_efficiency": efficiency}
        for name, part in self._parts.items():
            info[name] = outcomes[part]
        return info

    def _no_outcomes(self) -> Floats:
        """What `pad_reset_info` reports. Zeros would pass for figures, and bias averages."""
        return np.full((*self._batch, len(self._reward_weights)), np.nan)

    def begin_rehearsal(self, seed: int | None) -> None:
        """Put the present episode aside, and record whatever is played until `end_rehearsal`.

        It, `rehearsed_slots` and `end_rehearsal` are methods, so that scoring can reach an env in another process.
        """
        self._put_aside = dict(vars(self))
        self._simulator = Simulator(self.scenario, self.channel, self._batch, mixed_starts=True)
        self._np_random, self._started, self.tapes = np.random.default_rng(seed), False, [Tape()]
        self.render_mode = None if self.render_mode == "human" else self.render_mode

    @property
    def rehearsing(self) -> bool:
        return "_put_aside" in vars(self)

    def rehearsed_slots(self) -> Slots | None:
        """What has been played since the last call."""
        return self.tapes[0].take()

    def end_rehearsal(self) -> None:
        self.__dict__ = self._put_aside

    def _draw(self, row: int | tuple[()] = ()) -> Any:
        """Render the slot last played in one env of the batch, or after a reset its first state."""
        if self.render_mode is None:
            warnings.warn('render() draws nothing without a mode: pass render_mode="rgb_array".', stacklevel=3)
            return None
        if not self._started:
            raise ResetNeeded("Call reset() before render().")
        return self._renderer.draw(self.render_mode, self._slot(row))

    def _slot(self, row: int | tuple[()]) -> Slot:
        state = (self._simulator.state if self._last is None else self._last.states)[row]
        bins, queues = np.split(state, [self.scenario.links])
        places = self._simulator.places[row]
        if self._last is None:
            return Slot(bins, queues=queues, places=places)
        outcomes = self._last.outcomes[row]
        parts = {name: outcomes[part] for name, part in self._columns.parts.items()}
        return Slot(bins, parts["powers_mw"], parts["rates"], float(outcomes[0]), queues, parts.get("dropped"), places)

    def close(self) -> None:
        """Close the window, if rendering opened one."""
        if hasattr(self, "_renderer"):  # Gymnasium 1.1 also closes an env whose arguments were refused
            self._renderer.close()


for _name in FIELDS:
    setattr(Uplink, _name, _fixed(_name, f"_task.scenario.{_name}"))
for _name in _FLAGS:
    setattr(Uplink, _name, _fixed(_name, f"_flags.{_name}"))


def _default_multipliers(task: Task) -> ArrayLike:
    scenario, stored = task.scenario, stored_multipliers(task)
    if stored != scoring_multipliers(task):
        warnings.warn(
            "This task's default multipliers are zero, so its reward is plain energy efficiency and ignores "
            "min_rate, while its score does not. To train for the score, pass "
            "multipliers=massive_mimo_env.scoring_multipliers(task), for its entry in TASKS. "
            "Pass multipliers=0 if plain energy efficiency is what you want.",
            stacklevel=4,
        )
    if stored is not None:
        return stored
    if scenario.constrained:
        warnings.warn(
            f"This scenario has a {'min_rate' if scenario.min_rates.any() else 'max_delay_slots'} but no stored "
            "multipliers, so the reward is plain energy efficiency "
            "and ignores it. For the optimal ones, call "
            "env.unwrapped.set_multipliers(solvers.solve(env).multipliers), "
            "or with solvers.estimate_optimum where the states cannot be listed. "
            "Pass multipliers=0 if plain energy efficiency is what you want.",
            stacklevel=4,
        )
    return 0.0
