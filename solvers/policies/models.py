"""Models with the `predict` of Stable-Baselines3, from that library or another. Nothing here imports torch."""

import inspect
import json
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from gymnasium.spaces import Discrete, MultiDiscrete, Space
from typing_extensions import override

from massive_mimo_env import Scenario, Task
from massive_mimo_env.inputs.arrays import Floats, draw
from massive_mimo_env.targets import Target, as_scenario
from solvers.policies.adapters import Batch, PolicyAdapter, PolicyType, Spaces, StepContext, package_of

DUAL_ATTRIBUTE = "massive_mimo_dual"
"""Where a model of Stable-Baselines3 keeps its multipliers and the state of their ascent, as JSON. It is saved too."""
SCENARIO_ATTRIBUTE = "massive_mimo_scenario"
"""Where a model keeps its scenario, as JSON. Stable-Baselines3 saves a model's attributes with it."""
CHANNEL_ATTRIBUTE = "massive_mimo_channel"
WRAPPERS_ATTRIBUTE = "massive_mimo_wrappers"
"""Where a model that a study refused keeps the names of the layers that it was trained behind."""

_LIBRARIES = ("stable_baselines3", "sb3_contrib")
_DECIDING = ("predict", "_predict", "get_distribution")


if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecNormalize


class Predictor(Protocol):
    """A model with the `predict` of Stable-Baselines3. It may leave out that method's keywords."""

    @property
    def predict(self) -> Callable[..., object]:
        """From a batch of observations to the actions, or to a pair of the actions and a state."""


def is_sb3(thing: object) -> bool:
    """Whether an object's class derives from one of Stable-Baselines3."""
    return any(package_of(base) == "stable_baselines3" for base in type(thing).__mro__)


def stored_scenario(model: object) -> Scenario | None:
    """The scenario that `train` left on a model."""
    text = getattr(model, SCENARIO_ATTRIBUTE, None)
    return None if text is None else Scenario.from_dict(json.loads(text))


def stored_task(model: object) -> Task | None:
    """The task that `train` left on a model. Release 1.0.0 kept no channel."""
    scenario = stored_scenario(model)
    return None if scenario is None else Task(scenario, getattr(model, CHANNEL_ATTRIBUTE, None))  # type: ignore[arg-type]


def record_task(model: object, task: Task) -> None:
    """Store a task in a model, where `stored_task` finds it after the model has been saved and loaded."""
    setattr(model, SCENARIO_ATTRIBUTE, json.dumps(task.scenario.to_dict()))
    setattr(model, CHANNEL_ATTRIBUTE, task.channel)


def multipliers_of(model: object) -> Floats | None:
    """The multipliers that a model or a policy has reached so far, if it shows any."""
    if saved := getattr(model, DUAL_ATTRIBUTE, None):
        return np.array(json.loads(saved)[0])
    learned = getattr(model, "multipliers", None)
    return learned if isinstance(learned, np.ndarray) else None


def normaliser_of(model: object) -> "VecNormalize | None":
    """The `VecNormalize` that a model is trained behind, if it normalises observations."""
    normaliser = getattr(model, "_vec_normalize_env", None)
    return normaliser if getattr(normaliser, "norm_obs", False) else None


class ModelAdapter(PolicyAdapter):
    """Anything with `predict`. It gets those of SB3's keywords that it takes, and its state back."""

    def __init__(self, model: Predictor, default_spaces: Spaces) -> None:
        self._model = model
        self._state: object = None
        observations = getattr(model, "observation_space", None)
        actions = getattr(model, "action_space", None)
        self.spaces = Spaces(
            observation=observations if isinstance(observations, Space) else default_spaces.observation,
            action=actions if isinstance(actions, Space) else default_spaces.action,
        )
        parameters = inspect.signature(model.predict).parameters
        self._keywords = set(parameters)
        if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
            self._keywords |= {"state", "episode_start", "deterministic"}
        self.takes_masks = "action_masks" in self._keywords

    @override
    def act(self, observations: Batch, context: StepContext) -> Batch:
        if self._state is not None and context.starts.all():
            self._state = None
        offered = {"state": self._state, "episode_start": context.starts, "deterministic": context.greedy}
        if context.masks is not None:
            offered["action_masks"] = context.masks
        result = self._model.predict(observations, **{key: offered[key] for key in self._keywords & set(offered)})
        if isinstance(result, tuple):
            result, self._state = result
        return result

    @override
    def policy_type(self, greedy: bool) -> PolicyType:
        return PolicyType.DETERMINISTIC if self._state is None else PolicyType.RECURRENT


class SB3Adapter(ModelAdapter):
    """A model of Stable-Baselines3 or its contrib package, or its bare `policy`."""

    def __init__(self, model: Predictor, default_spaces: Spaces) -> None:
        super().__init__(model, default_spaces)
        network: Any = getattr(model, "policy", model)
        self._network = network
        self.models = (model,)
        self.made_for = stored_scenario(model) or _scenario_of(getattr(model, "env", None))
        # A subclass that decides in its own way is known through its `predict` alone.
        methods = [getattr(owner, name) for owner in (model, network) for name in _DECIDING if hasattr(owner, name)]
        self._stock = all(package_of(method) in (*_LIBRARIES, "solvers") for method in methods)
        parts = (package_of(type(part)) for part in network.modules())
        self.trusted = self._stock and set(parts) <= {*_LIBRARIES, "torch", "solvers"}
        self.takes_masks |= "action_masks" in inspect.signature(network.predict).parameters
        self._keywords |= {"action_masks"} if self.takes_masks else set()

    @override
    def policy_type(self, greedy: bool) -> PolicyType:
        if hasattr(self._network, "lstm_actor") or self._state is not None:
            return PolicyType.RECURRENT
        if greedy or not self._stock:
            return PolicyType.DETERMINISTIC
        space = self.spaces.action
        listed = isinstance(space, Discrete) or (isinstance(space, MultiDiscrete) and not np.ptp(space.nvec))
        has_probabilities = any(hasattr(self._network, name) for name in ("get_distribution", "q_net", "quantile_net"))
        return PolicyType.STOCHASTIC if listed and has_probabilities else PolicyType.OPAQUE_STOCHASTIC

    @override
    def act(self, observations: Batch, context: StepContext) -> Batch:
        # DQN's own `predict` explores with a whole batch at once, which would tie the envs together.
        probabilities = None if context.greedy or context.masks is not None else self.probabilities(observations)
        return super().act(observations, context) if probabilities is None else draw(probabilities, context.rng)

    @override
    def probabilities(self, observations: Batch) -> Floats | None:
        if self.policy_type(False) is not PolicyType.STOCHASTIC:
            return None
        network = self._network
        if not hasattr(network, "get_distribution"):  # ε-greedy
            best = network.predict(observations, deterministic=True)[0]
            count = int(network.action_space.n)
            exploration = getattr(self._model, "exploration_rate", 0.0)
            return exploration / count + (1 - exploration) * (best[:, None] == np.arange(count))
        network.set_training_mode(False)
        distribution = network.get_distribution(network.obs_to_tensor(observations)[0])
        heads = getattr(distribution, "distributions", None) or distribution.distribution
        each = [head.probs.detach().cpu().numpy() for head in (heads if isinstance(heads, list) else [heads])]
        probabilities = (np.stack(each, axis=1) if isinstance(heads, list) else each[0]).astype(np.float64)
        return probabilities / probabilities.sum(axis=-1, keepdims=True)  # float32 sums miss 1 by up to 1e-7


def _scenario_of(env: Target | None) -> Scenario | None:
    try:
        return None if env is None else as_scenario(env)
    except (ValueError, OSError, EOFError):  # a foreign env, or workers that have been closed
        return None
