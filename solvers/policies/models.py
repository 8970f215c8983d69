"""Models with the `predict` of Stable-Baselines3, from that library or another. Nothing here imports torch."""

import inspect
import json
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete, MultiDiscrete, Space

from massive_mimo_env import Scenario, Task
from massive_mimo_env.inputs.arrays import Floats, draw
from solvers.basics.targets import as_scenario
from solvers.policies.players import Habit, Player, Spaces, Turn, package_of

SCENARIO_ATTRIBUTE = "massive_mimo_scenario"
"""Where a model keeps its scenario, as JSON. Stable-Baselines3 saves a model's attributes with it."""
CHANNEL_ATTRIBUTE = "massive_mimo_channel"

_LIBRARIES = ("stable_baselines3", "sb3_contrib")
_DECIDING = ("predict", "_predict", "get_distribution")


def is_sb3(thing: Any) -> bool:
    return any(package_of(base) == "stable_baselines3" for base in type(thing).__mro__)


def stored_scenario(model: Any) -> Scenario | None:
    """The scenario that `train` left on a model."""
    text = getattr(model, SCENARIO_ATTRIBUTE, None)
    return None if text is None else Scenario(**json.loads(text))


def stored_task(model: Any) -> Task | None:
    """That scenario on its channel. Release 1.0.0 kept no channel."""
    scenario = stored_scenario(model)
    return None if scenario is None else Task(scenario, getattr(model, CHANNEL_ATTRIBUTE, None))  # type: ignore[arg-type]


def normaliser_of(model: Any) -> Any:
    """The `VecNormalize` that a model is trained behind, if it normalises observations."""
    normaliser = getattr(model, "_vec_normalize_env", None)
    return normaliser if getattr(normaliser, "norm_obs", False) else None


class ModelPlayer(Player):
    """Anything with `predict`. It gets those of SB3's keywords that it takes, and its state back."""

    def __init__(self, model: Any, otherwise: Spaces) -> None:
        self._model, self._state = model, None
        own = (getattr(model, f"{name}_space", None) for name in Spaces._fields)
        self.spaces = Spaces(*(mine if isinstance(mine, Space) else s for mine, s in zip(own, otherwise, strict=True)))
        parameters = inspect.signature(model.predict).parameters
        self._keywords = set(parameters)
        if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
            self._keywords |= {"state", "episode_start", "deterministic"}
        self.takes_masks = "action_masks" in self._keywords

    def answer(self, observations: Any, turn: Turn) -> Any:
        if self._state is not None and turn.starts.all():
            self._state = None
        offered = {"state": self._state, "episode_start": turn.starts, "deterministic": turn.greedy}
        offered |= {} if turn.masks is None else {"action_masks": turn.masks}
        answer = self._model.predict(observations, **{key: offered[key] for key in self._keywords & set(offered)})
        if isinstance(answer, tuple):
            answer, self._state = answer
        return answer

    def habit(self, greedy: bool) -> Habit:
        return Habit.FIXED if self._state is None else Habit.MEMORY


class SB3Player(ModelPlayer):
    """A model of Stable-Baselines3 or its contrib package, or its bare `policy`."""

    def __init__(self, model: Any, otherwise: Spaces) -> None:
        super().__init__(model, otherwise)
        self._network = network = getattr(model, "policy", model)
        self.models, self.made_for = (model,), stored_scenario(model) or _scenario_of(getattr(model, "env", None))
        # A subclass that decides in its own way is known through its `predict` alone.
        methods = [getattr(owner, name) for owner in (model, network) for name in _DECIDING if hasattr(owner, name)]
        self._stock = all(package_of(method) in (*_LIBRARIES, "solvers") for method in methods)
        parts = (package_of(type(part)) for part in network.modules())
        self.trusted = self._stock and set(parts) <= {*_LIBRARIES, "torch", "solvers"}
        self.takes_masks |= "action_masks" in inspect.signature(network.predict).parameters
        self._keywords |= {"action_masks"} if self.takes_masks else set()

    def habit(self, greedy: bool) -> Habit:
        if hasattr(self._network, "lstm_actor") or self._state is not None:
            return Habit.MEMORY
        if greedy or not self._stock:
            return Habit.FIXED
        space = self.spaces.action
        listed = isinstance(space, Discrete) or (isinstance(space, MultiDiscrete) and not np.ptp(space.nvec))
        told = any(hasattr(self._network, name) for name in ("get_distribution", "q_net", "quantile_net"))
        return Habit.WEIGHED if listed and told else Habit.RANDOM

    def answer(self, observations: Any, turn: Turn) -> Any:
        # DQN's own `predict` explores with a whole batch at once, which would tie the envs together.
        chances = None if turn.greedy or turn.masks is not None else self.chances(observations)
        return super().answer(observations, turn) if chances is None else draw(chances, turn.rng)

    def chances(self, observations: Any) -> Floats | None:
        if self.habit(False) is not Habit.WEIGHED:
            return None
        network = self._network
        if not hasattr(network, "get_distribution"):  # ε-greedy
            best, count = network.predict(observations, deterministic=True)[0], int(network.action_space.n)
            exploration = getattr(self._model, "exploration_rate", 0.0)
            return exploration / count + (1 - exploration) * (best[:, None] == np.arange(count))
        network.set_training_mode(False)
        law = network.get_distribution(network.obs_to_tensor(observations)[0])
        heads = getattr(law, "distributions", None) or law.distribution
        each = [head.probs.detach().cpu().numpy() for head in (heads if isinstance(heads, list) else [heads])]
        chances = (np.stack(each, axis=1) if isinstance(heads, list) else each[0]).astype(np.float64)
        return chances / chances.sum(axis=-1, keepdims=True)  # float32 sums miss 1 by up to 1e-7


def _scenario_of(env: Any) -> Scenario | None:
    try:
        return as_scenario(env)
    except (ValueError, OSError, EOFError):  # no env, a foreign one, or workers that have been closed
        return None
