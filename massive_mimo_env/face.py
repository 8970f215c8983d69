"""What the single, vector and multi-agent envs share: their keywords, reward, info and rendering."""

import dataclasses
import warnings
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded
from gymnasium.spaces import MultiDiscrete
from numpy.typing import ArrayLike

from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Bools, Floats, Ints
from massive_mimo_env.rendering.renderer import RENDER_FPS, RENDER_MODES, Renderer
from massive_mimo_env.rendering.slot import Slot
from massive_mimo_env.scenario import FIELDS, Scenario
from massive_mimo_env.simulation.channels import CHANNELS
from massive_mimo_env.tasks import stored_multipliers, task_of

_KEYWORDS = (*FIELDS, "scenario", "channel", "multipliers", "render_mode", "max_episode_steps")


def observation_space(scenario: Scenario) -> MultiDiscrete:
    """A bin per link."""
    return MultiDiscrete(np.full(scenario.links, scenario.link_states))


def action_space(scenario: Scenario) -> MultiDiscrete:
    """A power level per user."""
    return MultiDiscrete(np.full(scenario.users, scenario.power_levels))


def cell_names(scenario: Scenario) -> list[str]:
    """The agents of the multi-agent env."""
    return [f"cell_{cell}" for cell in range(scenario.cells)]


def episode_limit(max_episode_steps: int | None) -> int | None:
    """The checked length of an episode; Gymnasium spells "no limit" as `None` or -1."""
    if max_episode_steps is None or max_episode_steps == -1:
        return None
    return checks.integer("max_episode_steps", max_episode_steps, 1, 2**62)


class Uplink:
    """A batch of uplinks, of shape () or (envs,). Each env class adds its own API's conventions."""

    metadata: dict[str, Any] = {"render_modes": list(RENDER_MODES), "render_fps": RENDER_FPS}  # noqa: RUF012

    def __init__(
        self,
        batch: tuple[int, ...],
        env_id: str,
        multipliers: ArrayLike | None,
        render_mode: str | None,
        overrides: dict[str, Any],
    ) -> None:
        checks.known_names(overrides, _KEYWORDS, "keyword")
        task = task_of(env_id).replace(**overrides)
        self.scenario, self.channel = task.scenario, task.channel
        self.render_mode = None if render_mode is None else checks.choice("render_mode", render_mode, RENDER_MODES)
        self._channel = CHANNELS[task.channel](task.scenario, batch)
        users = task.scenario.users
        self._action_shape = (*batch, users)
        self._rates, self._powers, self._costs = (
            (..., slice(1 + part * users, 1 + (part + 1) * users)) for part in range(3)
        )
        self.set_multipliers(_default_multipliers(task.scenario) if multipliers is None else multipliers)
        self._started = False
        self._last: tuple[Ints, Floats] | None = None
        self._renderer = Renderer(task.scenario)
        self._spec: EnvSpec | None = None

    @property
    def multipliers(self) -> Floats:
        """The weight ρ_u of each user's rate in the reward, in 1/mW."""
        return self._reward_weights[self._rates].copy()

    def set_multipliers(self, values: ArrayLike) -> None:
        """Set ρ from the next step on: one number for all users or one each, none negative."""
        users = self.scenario.users
        self._reward_weights = np.concatenate([[1.0], checks.multipliers(values, users), np.zeros(2 * users)])

    @property
    def spec(self) -> Any:
        """Gymnasium's record of how the env was made."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        # NumPy values among the keywords would break `spec.to_json()`.
        self._spec = spec and dataclasses.replace(spec, kwargs={k: _plain(v) for k, v in spec.kwargs.items()})

    def _restart(self, rng: np.random.Generator, mask: Bools | None = None) -> None:
        if mask is not None and not self._started:
            raise ResetNeeded("Call reset() without a reset_mask first.")
        self._channel.reset(rng, mask)
        self._started, self._last = True, None

    def _play(self, action: Any, rng: np.random.Generator) -> tuple[Any, Floats]:
        """Pay for the state last observed, then move it. Returns the reward and the outcome rows."""
        if not self._started:
            raise ResetNeeded("Call reset() before step().")
        levels = checks.indices(
            "action", action, self._action_shape, self.scenario.power_levels, "one power level per user"
        )
        channel = self._channel
        outcomes = channel.outcomes(levels)
        if self.render_mode is not None:
            self._last = channel.bins, outcomes.copy()
        channel.advance(rng)
        return outcomes.dot(self._reward_weights), outcomes

    def _info(self, efficiency: Any, outcomes: Floats) -> dict[str, Any]:
        return {
            "energy_efficiency": efficiency,
            "rates": outcomes[self._rates],
            "powers_mw": outcomes[self._powers],
            "costs": outcomes[self._costs],
        }

    def _draw(self, row: int | tuple[()] = ()) -> Any:
        """Render the slot last played in one env of the batch, or after a reset its first state."""
        if self.render_mode is None:
            warnings.warn('render() draws nothing without a mode: pass render_mode="rgb_array".', stacklevel=3)
            return None
        if not self._started:
            raise ResetNeeded("Call reset() before render().")
        if self._last is None:
            return self._renderer.draw(self.render_mode, Slot(self._channel.bins[row]))
        bins, outcomes = self._last[0][row], self._last[1][row]
        slot = Slot(bins, outcomes[self._powers], outcomes[self._rates], float(outcomes[0]))
        return self._renderer.draw(self.render_mode, slot)

    def close(self) -> None:
        """Close the window, if rendering opened one."""
        if hasattr(self, "_renderer"):  # Gymnasium 1.1 also closes an env whose arguments were refused
            self._renderer.close()


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return [_plain(entry) for entry in value] if isinstance(value, list | tuple | range) else value


def _default_multipliers(scenario: Scenario) -> ArrayLike:
    stored = stored_multipliers(scenario)
    if stored is not None:
        return stored
    if scenario.min_rates.any():
        warnings.warn(
            "This scenario has a min_rate but no stored multipliers, so the reward is plain energy efficiency "
            "and ignores it. For the optimal ones, call "
            "env.unwrapped.set_multipliers(solvers.solve(env).multipliers). "
            "Pass multipliers=0 if plain energy efficiency is what you want.",
            stacklevel=4,
        )
    return 0.0
