"""`play_live`: one live run of any method."""

from collections.abc import Callable
from typing import TypeAlias, cast

from massive_mimo_env.inputs import checks
from massive_mimo_env.targets import Target, as_task
from solvers.agents.env_factory import EnvFactory
from solvers.agents.recipes import RECIPES, Recipe, recipe_for
from solvers.agents.training import MAX_SEED
from solvers.baselines.references import REFERENCES, TWIN
from solvers.live import drift
from solvers.live.network import LiveEnvFactory, LiveNetwork, RunOver
from solvers.live.result import LiveResult, result_of
from solvers.live.twin import Twin, play_to_the_end, twin_of
from solvers.policies.conversion import PolicyLike, is_training_function
from solvers.policies.seeding import seeded_globals
from solvers.scoring.player import Player
from solvers.scoring.wrappers import wrapper_stack

SLOTS = 10_000
MAX_SLOTS = 10**8
TrainingFunction: TypeAlias = Callable[[EnvFactory, int, int], PolicyLike]
Method: TypeAlias = str | Recipe | TrainingFunction | PolicyLike
LEARNING_REFERENCES: dict[str, TrainingFunction] = {"drift-plus-penalty": drift.learn}
"""The references that do in a live run what they otherwise do before they are scored."""


def play_live(task: Target, method: Method, *, seed: int = 0, slots: int = SLOTS) -> LiveResult:
    """Switch a method on in a network that cannot be restarted, and score every slot. It runs in this process.

    Args:
        task: A `Scenario`, a `Task`, a registered id or an env, which must have a strict score. An env is not
            stepped, so its wrappers must be known ones. A policy gets that env's spaces, as in `evaluate`.
        method: A training function `learn(make_env, seed, steps)`, a `Recipe`, a policy, or the name of an agent or of
            a reference. If training returns early, the policy that it returns plays the rest.
        seed: Fixes the fading and the arrivals. The method is given it too.
        slots: How many slots count.

    Returns:
        The live score, the curves of regret and violation, and the policy that the method returned.

    Raises:
        ValueError: The task has no strict score, or the method steps a second env or changes the scenario.

    Example:
        >>> play_live("MassiveMIMO-v0", "optimum", slots=500).live_score
        1.0
    """
    target = task
    task = as_task(target)
    seed = checks.integer("seed", seed, 0, MAX_SEED)
    slots = checks.integer("slots", slots, 1, MAX_SLOTS)
    if isinstance(method, str):
        checks.choice("method", method, [*RECIPES, *REFERENCES])
    stack = wrapper_stack(target)
    if stack.unknown or stack.masks:
        raise ValueError(
            f"A live run has a network of its own, and cannot play it through {', '.join(stack.unknown) or 'masks'}. "
            "Pass the bare env, and a training function that wraps make_env() and plays every slot itself."
        )
    twin = twin_of(task, seed, slots)
    return play(LiveEnvFactory(LiveNetwork(task, seed, slots), twin.multipliers, seed), method, twin, seed, target)


def play(make_env: LiveEnvFactory, method: Method, twin: Twin, seed: int, target: Target) -> LiveResult:
    """As `play_live`, for a caller that holds the network and the twin."""
    network = make_env.network
    notes = []
    policy = None
    try:
        with seeded_globals(seed):
            policy = _trained(make_env, method, twin, seed)
    except RunOver:
        notes.append(f"The method was stopped after {network.played:,} slots, far past its budget.")
    finally:
        make_env.close()
    pretrained = network.played == 0 and not isinstance(method, str)
    if network.broken_rule:
        raise network.broken_rule
    if network.played < network.slots:
        if policy is None:
            raise ValueError(
                f"The method returned None after {network.played:,} of {network.slots:,} slots: play them all, or end "
                "it with `return policy`. A step in which a wrapper only resets the env plays no slot."
            )
        sees_present_gains = policy is twin.policy and network.task.optimum_knows_more
        with seeded_globals(seed):
            player = (
                Player(target, policy) if policy is method else Player(network.task, make_env.in_trained_spaces(policy))
            )
        notes += player.notes
        play_to_the_end(network, player, seed, sees_present_gains)
    if twin.ceiling != 1:
        bound = "" if twin.ceiling is None else f": in the long run no policy scores above {twin.ceiling:.2f}"
        notes.append(f"The twin is the best policy that was found, and may not be optimal{bound}.")
    return result_of(network, twin, policy, notes, pretrained)


def _trained(make_env: LiveEnvFactory, method: Method, twin: Twin, seed: int) -> PolicyLike | None:
    """The policy that a method ends with."""
    task, slots = make_env.task, make_env.network.slots
    if isinstance(method, str):
        if method not in RECIPES and method not in LEARNING_REFERENCES:
            return twin.policy if method == TWIN else REFERENCES[method].made_for(task)
        method = LEARNING_REFERENCES.get(method) or recipe_for(method, task, live=True)
    if isinstance(method, Recipe):
        return method.on_one_env().learn(make_env, seed, min(method.steps, slots))
    if is_training_function(method):
        return cast(TrainingFunction, method)(make_env, seed, slots)
    return cast(PolicyLike, method)
