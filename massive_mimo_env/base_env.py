"""What the single, vector and multi-agent envs share: their keywords, reward, info and rendering."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from operator import attrgetter
from types import EllipsisType
from typing import Any, ClassVar, NamedTuple, TypeAlias

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Bools, Floats, Ints, Observations
from massive_mimo_env.multipliers import optimal_multipliers, stored_multipliers
from massive_mimo_env.rendering.renderer import RENDER_FPS, RENDER_MODES, Renderer, Rendering
from massive_mimo_env.rendering.slot import ShownSlot
from massive_mimo_env.scenario import FIELDS, Scenario
from massive_mimo_env.simulation.network import network_of
from massive_mimo_env.simulation.outcomes import OutcomeColumns
from massive_mimo_env.simulation.recording import SlotRecorder, Slots
from massive_mimo_env.simulation.simulator import Simulator, SplitSimulator
from massive_mimo_env.spaces import action_space, boxed, observation_space
from massive_mimo_env.specs import SpecFamily
from massive_mimo_env.state import links_of, queues_of
from massive_mimo_env.tasks import Task, task_of
from massive_mimo_env.traffic.models import traffic_of

Info: TypeAlias = dict[str, Any]
"""Gymnasium's `info`."""

_SPEC_ENTRIES = 2**14  # a larger gain map stands in the spec as its checksum
_WITHOUT_OPTIMAL_MULTIPLIERS = (
    "The default reward needs them, so make the env with multipliers= of your own. With multipliers=0 the reward is "
    'the plain objective, and an agent has to meet the limits through info["costs"].'
)


class _Flags(NamedTuple):
    box_action: bool
    box_observation: bool
    pad_reset_info: bool
    user_rewards: bool


_KEYWORDS = (*FIELDS, "scenario", "channel", "multipliers", "render_mode", "max_episode_steps", *_Flags._fields)


def episode_limit(max_episode_steps: int | EllipsisType | None, scenario: Scenario) -> int | None:
    """The checked length of an episode. `...` is the task's own, and Gymnasium spells "no limit" as `None` or -1."""
    if max_episode_steps is ...:
        return traffic_of(scenario).episode_steps
    if max_episode_steps is None or max_episode_steps == -1:
        return None
    return checks.integer("max_episode_steps", max_episode_steps, 1, 2**62)


def _read_only(name: str, path: str) -> Any:
    """A property for the setting at `path`. It cannot be set, because the simulator would not follow."""

    def refuse(_: object, value: object) -> None:
        raise AttributeError(
            f"{name}={checks.show(value)} cannot be set, since an env's {name} is fixed when it is made: "
            f"make a new one with {name}=."
        )

    return property(attrgetter(path), refuse, doc=f"The `{name}` that the env was made with.")


class BaseEnv:
    """A `Simulator` behind the keywords of `gym.make`. Each env class adds its own API's conventions.

    Args:
        batch: () for one env, or (envs,).
        env_id: The registered task to start from.
        multipliers: The multipliers of the reward, or `None` for the optimal ones.
        render_mode: One of `RENDER_MODES`, or `None`.
        keywords: All other keywords of `gym.make`.

    Attributes:
        recorders: Each of them is given every slot that the env steps through.
        count_steps: If it is set, each step calls it with the number of envs that took one.
        count_resets: If it is set, each reset calls it with the number of envs that got a new state.
        note_use: If it is set, it is told of new multipliers, as ("multipliers", values), and of a wrapper of this
            package that shows a space as a `Box`, as ("action", "box") or ("observation", "box").
    """

    metadata: dict[str, Any] = {"render_modes": list(RENDER_MODES), "render_fps": RENDER_FPS}  # noqa: RUF012
    scenario: Scenario = _read_only("scenario", "_task.scenario")
    channel: str = _read_only("channel", "_task.channel")

    count_steps: Callable[[int], None] | None = None
    count_resets: Callable[[int], None] | None = None
    note_use: Callable[[str, object], None] | None = None
    _np_random: Any = None  # Gymnasium's base classes set it in `reset`
    _np_random_seed: int | None = None
    _EPISODE_STATE: ClassVar[tuple[str, ...]] = (
        "_simulator",
        "_np_random",
        "_np_random_seed",
        "_started",
        "_last_slots",
        "_multipliers",
        "_reward_weights",
        "recorders",
        "render_mode",
        "count_steps",
        "count_resets",
    )
    """The attributes that running an episode may replace. An evaluation puts them back afterwards."""

    def __init__(
        self,
        batch: tuple[int, ...],
        env_id: str,
        multipliers: ArrayLike | None,
        render_mode: str | None,
        keywords: dict[str, Any],
    ) -> None:
        checks.known_names(keywords, _KEYWORDS, "keyword")
        self._flags = _Flags(*(checks.flag(name, keywords.pop(name, False)) for name in _Flags._fields))
        self._task = task = task_of(env_id).replace(**keywords)
        scenario = task.scenario
        self.render_mode = None if render_mode is None else checks.choice("render_mode", render_mode, RENDER_MODES)
        self._batch = batch
        self._simulator: Simulator | SplitSimulator = Simulator(scenario, task.channel, batch)

        self._box_actions = boxed(action_space(scenario), "action") if self._flags.box_action else None
        self._box_observations = boxed(observation_space(task), "observation") if self._flags.box_observation else None
        self._action_shape = (*batch, scenario.users)
        self._power_levels = scenario.power_levels
        self._columns = OutcomeColumns(scenario)
        self._parts = dict(self._columns.parts)
        self._width = self._columns.width
        self._user_rewards = self._flags.user_rewards
        if self._user_rewards:  # they follow the outcome rows
            self._parts["objective_terms"] = slice(self._width, self._width + scenario.users)
            self._width += scenario.users
        self._info_columns = {
            name: (slice(None), part) if batch else part for name, part in (self._columns.totals | self._parts).items()
        }

        self._specs = SpecFamily()  # before `_spec`, so that a deep copy meets it first
        self._spec: EnvSpec | None = None
        self.set_multipliers("optimal" if multipliers is None else multipliers)
        self._started = False
        self._last_slots: Slots | None = None
        self._renderer = Renderer(task)
        self._saved_episode: dict[str, object] | None = None
        self.recorders: list[SlotRecorder] = []

    @property
    def massive_mimo_task(self) -> Task:
        """The scenario and the channel, under a name that no wrapper has."""
        return self._task

    def _own_spaces(self) -> tuple[gym.Space, gym.Space]:
        """The observation space and the action space of one env, as its keywords ask for them."""
        observations = self._box_observations.space if self._box_observations else observation_space(self._task)
        actions = self._box_actions.space if self._box_actions else action_space(self.scenario)
        return observations, actions

    @property
    def multipliers(self) -> Floats:
        """The price of each cost in the reward: ρ_u of each user's rate, then μ_u of each delay limit."""
        if self._multipliers is None:
            return optimal_multipliers(self._task, _WITHOUT_OPTIMAL_MULTIPLIERS)
        return self._multipliers.copy()

    @multipliers.setter
    def multipliers(self, values: ArrayLike) -> None:
        self.set_multipliers(values)

    def set_multipliers(self, values: ArrayLike) -> None:
        """Change the reward's Lagrange multipliers from the next step on.

        Args:
            values: One number for all costs, or one for each entry of `info["costs"]`. "optimal" stands for the
                multipliers of the task's score. Unless the task is registered, they are found when first needed.

        Raises:
            ValueError: One is negative, or their number is wrong.
        """
        wants_optimal = isinstance(values, str) and values == "optimal"
        if wants_optimal:
            self._use_multipliers(stored_multipliers(self._task))
        else:
            self._use_multipliers(checks.multipliers(values, len(self.scenario.cost_offsets)))
        stated = "optimal" if self._multipliers is None else self._multipliers.tolist()
        self._specs.update(multipliers=stated)
        if self.note_use is not None:
            self.note_use("multipliers", "optimal" if wants_optimal else stated)

    def _use_multipliers(self, multipliers: Floats | None) -> None:
        """`None` stands for optimal multipliers that have not been found yet."""
        self._multipliers = multipliers
        self._reward_weights: Any = None if multipliers is None else self._columns.reward_weights(multipliers)

    def _find_multipliers(self) -> None:
        """Give the reward its optimal multipliers. `solvers.evaluate` reads no reward, and so can do without them."""
        try:
            self._use_multipliers(self.multipliers)
        except ValueError:
            if not self.evaluating:
                raise
            self._use_multipliers(np.zeros(len(self.scenario.cost_offsets)))

    @property
    def spec(self) -> Any:
        """Gymnasium's `EnvSpec`: how to make the env again, with its present multipliers."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if spec and np.size(spec.kwargs.get("gain_map", 0)) > _SPEC_ENTRIES:
            spec = dataclasses.replace(spec, kwargs=spec.kwargs | {"gain_map": self.scenario.gain_map})
        self._spec = None if spec is None else self._specs.adopt(spec)

    def _restart(self, rng: np.random.Generator, mask: Bools | None = None) -> None:
        self._simulator.reset(rng, mask)
        if self.count_resets is not None:
            self.count_resets(math.prod(self._batch) if mask is None else int(np.count_nonzero(mask)))
        self._started = True
        self._last_slots = None

    def _observation(self) -> Observations:
        state = self._simulator.state
        return state.copy() if self._box_observations is None else self._box_observations.encode(state)

    def _take_step(self, action: ArrayLike, active: Bools | None = None) -> tuple[Floats, Floats]:
        """Transmit in the state last observed, then move on. Returns the reward and the outcome rows.

        Envs outside `active` are only being reset by this step, and are left out of any record.
        """
        if not self._started:
            raise ResetNeeded("Call reset() before step().")
        if self._box_actions is None:
            levels = checks.indices(
                "action", action, self._action_shape, self._power_levels, "one power level per user"
            )
        else:
            levels = self._box_actions.decode(action, self._batch)
        if self._multipliers is None:
            self._find_multipliers()
        if self.render_mode is None and not self.recorders:
            outcomes = self._simulator.step(levels, self._np_random, active)
        else:
            outcomes = self._recorded_step(levels, active)
        if self.count_steps is not None:
            self.count_steps(1 if active is None else int(np.count_nonzero(active)))
        reward = outcomes.dot(self._reward_weights)
        if self._user_rewards:
            terms = network_of(self.scenario).objective_terms(outcomes[..., self._parts["rates"]], levels)
            outcomes = np.concatenate([outcomes, terms], axis=-1)
        return reward, outcomes

    def _recorded_step(self, levels: Ints, active: Bools | None) -> Floats:
        simulator = self._simulator
        states = simulator.state
        gains = simulator.gains
        episodes = np.asarray(simulator.episodes)
        ages = np.asarray(simulator.ages)
        outcomes = simulator.step(levels, self._np_random, active)
        self._last_slots = Slots(states, gains, episodes, ages, levels.copy(), outcomes.copy())
        for recorder in self.recorders:
            recorder.add(self._last_slots, active)
        return outcomes

    def _info(self, outcomes: Floats) -> Info:
        info = {}
        for name, columns in self._info_columns.items():
            info[name] = outcomes[columns]
        return info

    def _nan_outcomes(self) -> Floats:
        """What `pad_reset_info` reports. Zeros would pass for results, and bias averages."""
        return np.full((*self._batch, self._width), np.nan)

    # These are methods of the env, so that `solvers.evaluate` can call them in another process.

    def begin_evaluation(self, seed: int | None) -> None:
        """Put the present episode aside, and record every slot until `end_evaluation`.

        Args:
            seed: For the episodes in between, or `None` for fresh entropy.
        """
        self._saved_episode = {name: getattr(self, name) for name in self._EPISODE_STATE}
        self._simulator = Simulator(self.scenario, self.channel, self._batch, mixed_starts=True)
        self._np_random = np.random.default_rng(seed)
        self._started = False
        self.recorders = [SlotRecorder()]
        self.count_steps = self.count_resets = None  # these are no steps of training
        if self.render_mode == "human":
            self.render_mode = None

    @property
    def evaluating(self) -> bool:
        """Whether it is between `begin_evaluation` and `end_evaluation`."""
        return self._saved_episode is not None

    def take_evaluated_slots(self) -> Slots | None:
        """The slots of the evaluation since the last call, if there are any."""
        return self.recorders[0].take()

    def end_evaluation(self) -> None:
        """Go back to the episode that `begin_evaluation` put aside."""
        for name, value in (self._saved_episode or {}).items():
            setattr(self, name, value)
        self._saved_episode = None

    def _draw(self, row: int | tuple[()] = ()) -> Rendering:
        """Render the last slot of one env of the batch or, after a reset, its first state."""
        if self.render_mode is None:
            warnings.warn('render() draws nothing without a mode: pass render_mode="rgb_array".', stacklevel=3)
            return None
        if not self._started:
            raise ResetNeeded("Call reset() before render().")
        return self._renderer.draw(self.render_mode, self._slot(row))

    def _slot(self, row: int | tuple[()]) -> ShownSlot:
        states = self._simulator.state if self._last_slots is None else self._last_slots.states
        links = links_of(self.scenario, states[row])
        queues = queues_of(self.scenario, states[row])
        slot = ShownSlot(links, queues=queues, places=self._simulator.places[row], objective=self._task.objective)
        if self._last_slots is None:
            return slot
        outcomes = self._last_slots.outcomes[row]
        parts = {name: outcomes[part] for name, part in self._columns.parts.items()}
        return dataclasses.replace(
            slot,
            powers_mw=parts["powers_mw"],
            rates=parts["rates"],
            objective_value=float(outcomes[self._columns.objective]),
            dropped=parts.get("dropped"),
        )

    def close(self) -> None:
        """Close the window, if rendering opened one."""
        if hasattr(self, "_renderer"):  # Gymnasium 1.1 also closes an env whose arguments were refused
            self._renderer.close()


for _name in FIELDS:
    setattr(BaseEnv, _name, _read_only(_name, f"_task.scenario.{_name}"))
for _name in _Flags._fields:
    setattr(BaseEnv, _name, _read_only(_name, f"_flags.{_name}"))
