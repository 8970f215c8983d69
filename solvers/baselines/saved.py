"""Saving a computed policy as plain arrays, so that loading it runs no code."""

import json
import pickle
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from massive_mimo_env import Task
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.inputs.files import PathLike, atomic_write
from solvers.baselines.loop_policy import LoopPolicy
from solvers.optimum.large_queues.policy import AscentPolicy
from solvers.optimum.large_queues.values import UserValues, user_values
from solvers.optimum.objective_fields import PolicyResult
from solvers.optimum.per_slot.optimum import SlotPolicy, lagrangian_policy
from solvers.optimum.recorded.policy import Choices, SamplePolicy
from solvers.optimum.suitability import QUEUES
from solvers.policies import table
from solvers.policies.archives import DAMAGE, read_arrays
from solvers.policies.base import ConstantPolicy, Policy
from solvers.policies.table import TablePolicy

_Arrays = Mapping[str, np.ndarray]


class _Kind(NamedTuple):
    """One class of policy in a file."""

    policy_type: type[Policy]
    arrays_of: Callable[[Any], Mapping[str, ArrayLike]]
    policy_of: Callable[[Task, _Arrays], Policy]


def _shaped(arrays: _Arrays, name: str, shape: tuple[int, ...]) -> Floats:
    """Compiled code reads these, and checks no index."""
    values = np.array(arrays[name], dtype=float, order="C")
    if values.shape != shape or not np.isfinite(values).all():
        raise ValueError(f"{name} does not hold finite numbers in the shape {shape}")
    return values


def _ascent_policy(task: Task, arrays: _Arrays) -> Policy:
    QUEUES.require(task, "its policy")
    example = user_values(task.scenario, np.zeros(len(task.scenario.cost_offsets)))
    values = UserValues(**{name: _shaped(arrays, name, each.shape) for name, each in example._asdict().items()})
    if (values.packets_per_nat <= 0).any():
        raise ValueError("packets_per_nat is not positive")
    return AscentPolicy(task, values, bool(arrays["selfish"]))


def _loop_policy(task: Task, arrays: _Arrays) -> Policy:
    p0_dbm = _shaped(arrays, "p0_dbm", (task.scenario.users,))
    return LoopPolicy(task, p0_dbm, checks.real("alpha", arrays["alpha"].item(), 0, 1), bool(arrays["alternates"]))


def _constant_policy(task: Task, arrays: _Arrays) -> Policy:
    probabilities = _shaped(arrays, "level_probabilities", (task.scenario.users, task.scenario.power_levels))
    if probabilities.min() < 0 or not np.allclose(probabilities.sum(axis=1), 1):
        raise ValueError("level_probabilities do not add up to 1")
    return ConstantPolicy(task, probabilities)


def _sample_policy(task: Task, arrays: _Arrays) -> Policy:
    scenario = task.scenario
    fallback = lagrangian_policy(task, arrays["multipliers"], max_boxes=int(arrays["max_boxes"]))
    keys = np.array(arrays["keys"], dtype=np.int64).ravel()
    levels = checks.indices("levels", arrays["levels"], (len(keys), scenario.users), scenario.power_levels, "levels")
    probabilities = _shaped(arrays, "probabilities", keys.shape)
    totals = np.bincount(np.unique(keys, return_inverse=True)[1], probabilities)
    if (keys[1:] < keys[:-1]).any() or probabilities.min() < 0 or not np.allclose(totals, 1, rtol=0, atol=1e-9):
        raise ValueError("its keys are out of order, or its probabilities do not add up to 1")
    return SamplePolicy(task, fallback.multipliers, fallback.max_boxes, Choices(keys, levels, probabilities))


def _slot_arrays(policy: SlotPolicy) -> dict[str, ArrayLike]:
    return {"multipliers": policy.multipliers, "max_boxes": policy.max_boxes}


_KINDS = {
    "samples": _Kind(SamplePolicy, lambda policy: _slot_arrays(policy) | policy.choices._asdict(), _sample_policy),
    "slot": _Kind(
        SlotPolicy,
        _slot_arrays,
        lambda task, arrays: lagrangian_policy(task, arrays["multipliers"], max_boxes=int(arrays["max_boxes"])),
    ),
    "ascent": _Kind(AscentPolicy, lambda policy: policy.values._asdict() | {"selfish": policy.selfish}, _ascent_policy),
    "loop": _Kind(
        LoopPolicy,
        lambda policy: {
            "p0_dbm": np.full(policy.scenario.users, policy.p0_dbm),
            "alpha": policy.alpha,
            "alternates": policy.alternates,
        },
        _loop_policy,
    ),
    "constant": _Kind(
        ConstantPolicy, lambda policy: {"level_probabilities": policy.level_probabilities}, _constant_policy
    ),
}


def save_policy(policy: Policy | PolicyResult, path: PathLike) -> None:
    """Write a policy and its task into an npz archive, without pickle and atomically.

    Args:
        policy: A table, the optimum of each slot, the reference policy for queues, a loop or a constant; or a
            solver's result, which has one of those.
        path: The file to write.

    Raises:
        ValueError: The policy is of another kind.
    """
    policy = policy.policy if isinstance(policy, PolicyResult) else policy
    if isinstance(policy, TablePolicy):
        policy.save(path)
        return
    name = next((name for name, kind in _KINDS.items() if type(policy) is kind.policy_type), None)
    if name is None:
        raise ValueError(
            f"policy={checks.show(policy)} cannot be saved as plain arrays: give a table, a loop, a constant, or a "
            "policy of estimate_optimum."
        )
    arrays: dict[str, Any] = table.scenario_arrays(policy.scenario) | {"kind": name, "channel": policy.task.channel}
    arrays |= {"parameters": json.dumps(policy.parameters), **_KINDS[name].arrays_of(policy)}
    table.require_room_for_policy(path)
    with atomic_write(path) as file:
        np.savez_compressed(file, **arrays)


def load_policy(path: PathLike) -> Policy:
    """Read what `save_policy` or `TablePolicy.save` wrote. It runs no pickle.

    Args:
        path: The file.

    Returns:
        The policy. Its `task` is the one that it was made for.

    Raises:
        ValueError: The file is damaged, holds something else, or is of a newer release.
    """
    with Path(path).open("rb") as file:
        if file.read(1) == pickle.PROTO:
            raise ValueError(
                f"{path} is a pickle, which load_policy never runs. If you trust the file, load it with "
                "solvers.migrations.load_pickle, or score it with massive-mimo evaluate."
            )
        file.seek(0)
        try:
            arrays = read_arrays(file)
            is_computed = "kind" in arrays and int(arrays["format_version"]) <= table.FORMAT_VERSION
        except DAMAGE:  # the reader of tables says what is wrong
            is_computed = False
    if not is_computed:
        return TablePolicy.load(path)
    try:
        task = Task(table.scenario_in(arrays), str(arrays["channel"]))
        policy = _KINDS[checks.choice("kind", str(arrays["kind"]), _KINDS)].policy_of(task, arrays)
        policy.parameters = dict(json.loads(str(arrays["parameters"])))
    except DAMAGE as error:
        fault = f"it has no {error} entry" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(f"{path} is not a valid saved policy ({fault}). Save or copy it again.") from None
    return policy
