"""Reading what an earlier release stored. No other module of this package knows of an older layout.

A field that was added later has a default, and needs nothing here. This module has the rest: classes that have moved,
attributes that were renamed, and facts that an older file held in another form.
"""

import dataclasses
import pickle
from collections.abc import Mapping
from pathlib import Path, PureWindowsPath
from typing import Any

from massive_mimo_env import Task
from massive_mimo_env.inputs.files import PathLike
from solvers.baselines import iterative_kernels
from solvers.optimum.objective_fields import ObjectiveFields
from solvers.policies.base import Policy

_MOVED = {
    "massive_mimo_env": {
        "arrays": "inputs.arrays",
        "channels": "simulation.channels simulation.channel",
        "core": "base_env",
        "face": "base_env",
        "gain_maps": "scenario.gain_maps",
        "inputs.checksummed": "scenario.checksummed",
        "inputs.gain_maps": "scenario.gain_maps.gain_map",
        "inputs.map_reading": "scenario.gain_maps.reading",
        "model": "simulation.model",
        "parameters": "scenario.parameters",
        "picture": "rendering.picture",
        "recordings": "scenario.recordings",
        "render": "rendering.renderer",
        "simulation.columns": "simulation.outcomes",
        "simulation.core": "simulation.simulator",
        "simulation.levels": "observations",
        "simulation.objectives": "objectives",
        "simulation.queues": "traffic.queues",
        "simulation.traffic": "traffic.models traffic.base",
    },
    "solvers": {
        "adapters": "policies.teams",
        "baselines.blind": "baselines.constant",
        "basics.errors": "errors",
        "basics.sampling": "optimum.sampling",
        "evaluation": "scoring.evaluation",
        "exact": "optimum.tabular",
        "exact.ergodic": "baselines.ergodic",
        "exact.solution": "optimum.solution",
        "networks": "optimum.per_slot",
        "networks.optimum": "optimum.per_slot.optimum optimum.sampled",
        "networks.yardstick": "optimum.per_slot.score_reference",
        "optimum.samples": "optimum.recorded",
        "optimum.traffic": "optimum.large_queues",
        "policies": "policies.base",
        "policies.players": "policies.adapters",
        "programs": "optimum",
        "programs.yardstick": "optimum.score_reference",
        "queues": "optimum.queues",
        "agents.job": "agents.training",
        "reports.metrics": "scoring.metrics",
        "sampling": "optimum.sampling",
        "scoring.tally": "scoring.rollout_statistics",
        "study.records": "reports.records",
        "study.statistics": "reports.statistics",
        "table": "policies.table",
        "user_code.modules": "study.user_modules",
        "user_code.sent_object": "study.sent_object",
        "utils.errors": "errors",
        "utils.sampling": "optimum.sampling",
        "yardstick": "optimum.score_reference",
    },
}
"""By package: for each old module or folder, the modules that now hold its classes."""
_RENAMED_CLASSES = {
    "BlindPolicy": "ConstantPolicy",
    "Columns": "OutcomeColumns",
    "FullBuffer": "Traffic",
    "FunctionPlayer": "FunctionAdapter",
    "ModelPlayer": "ModelAdapter",
    "PlayerPolicy": "AdaptedPolicy",
    "PolicyPlayer": "OwnPolicyAdapter",
    "SB3Player": "SB3Adapter",
    "Slot": "ShownSlot",
    "Standing": "Performance",
    "Yardstick": "ScoreReference",
    "_NeverEmpty": "Buffers",
}
_RENAMED_IN_POLICIES = {"chances": "level_probabilities", "player": "adapter"}

_RECIPE = "solvers.agents.recipes.Recipe"
_FLAGS = ("ordered", "afterstates", "shared")
_LEARNER_OF_FLAGS = {
    ("shared", "afterstates"): "per-user",
    ("ordered", "afterstates"): "ordered-afterstates",
    ("ordered",): "ordered",
    ("afterstates",): "afterstates",
    ("shared",): "shared",
}
_GRAPH_SETTINGS_OF_1_3 = {
    "width": 32,
    "channels": 4,
    "rounds": 3,
    "learning_rate": 5e-3,
    "learning_share": 0.35,
    "first_noise": 0.15,
    "last_noise": 0.03,
    "multiplier_spread": 0.25,
    "dual_step": 0.01,
}
"""What release 1.3.0 used for `graph-lagrangian`, and did not store."""

# Older rows held these facts only as notes.
_LATE_NOTE = "A score of 1 needs the present gains."
_UNDECIDED_NOTE = "The shortfall is within the sampling error, so the minimum rates may well be met."
_LOAD_NOTE = "It is told the load and the packet size, which info shows only with noise."


def load_pickle(path: PathLike) -> Any:
    """Open a pickle that holds objects of any release of this package. Like any pickle, the file can run any code.

    Args:
        path: The file.

    Returns:
        The object, with today's classes.
    """
    with Path(path).open("rb") as file:
        return _Unpickler(file).load()


class _Unpickler(pickle._Unpickler):
    """Python's own unpickler. Unlike the compiled one, it lets us see an object's state before that is set."""

    def find_class(self, module: str, name: str) -> Any:
        package, _, path = module.partition(".")
        if package not in _MOVED:
            return super().find_class(module, name)
        for place in _places(package, path):
            for present_name in (name, _RENAMED_CLASSES.get(name, name)):
                try:
                    return super().find_class(place, present_name)
                except (ImportError, AttributeError):
                    continue
        return super().find_class(module, name)  # it raises Python's own error

    def load_build(self) -> None:
        instance, state = self.stack[-2:]  # type: ignore[attr-defined]
        if isinstance(state, dict):
            _upgrade_state(instance, state)
        super().load_build()  # type: ignore[misc]
        # These fill in fields that older releases lacked: those of the objective, and a recipe's learner.
        if isinstance(instance, ObjectiveFields) or _kind_of(instance) == _RECIPE:
            instance.__post_init__()

    dispatch = pickle._Unpickler.dispatch | {pickle.BUILD[0]: load_build}  # type: ignore[assignment]


def _places(package: str, path: str) -> list[str]:
    """The modules in which to look for a class of an old module: the same one, and then where that has moved to."""
    moves = _MOVED[package]
    old = max((old for old in moves if f"{path}.".startswith(f"{old}.")), key=len, default="")
    moved = [new + path.removeprefix(old) for new in moves.get(old, "").split()]
    return [f"{package}.{each}".rstrip(".") for each in (path, *moved)]


def _kind_of(instance: object) -> str:
    """A class is told by its name, so that this module imports none of the layers above it."""
    return f"{type(instance).__module__}.{type(instance).__name__}"


def _upgrade_state(instance: object, state: dict[str, Any]) -> None:
    kind = _kind_of(instance)
    if kind == _RECIPE:
        state["learner"] = _learner_of(state)
        for name in (*_FLAGS, "_implied_parts"):
            state.pop(name, None)
    if kind in ("solvers.reports.records.Point", "solvers.reports.records.Run"):
        fields = dataclasses.fields(instance)  # type: ignore[arg-type]
        for field in (field for field in fields if field.default_factory in (list, dict)):
            state.setdefault(field.name, field.default_factory())  # type: ignore[operator]
    if kind == "solvers.agents.shared.SharedPolicy":
        state.setdefault("_counts_power", True)
    if not isinstance(instance, Policy):
        return
    if kind.startswith("solvers."):
        state.update({new: state.pop(old) for old, new in _RENAMED_IN_POLICIES.items() if old in state})
    if "task" not in state and "scenario" in state:
        state["task"] = Task(state["scenario"])
    if kind.endswith(".IterativePolicy") and "_kernel" in state:  # its settings were a plain tuple
        is_wmmse = state.pop("_kernel").__name__ == "wmmse"
        settings_type = iterative_kernels.WMMSE if is_wmmse else iterative_kernels.FractionalProgramming
        state["_settings"] = settings_type(*state["_settings"])


def _learner_of(recipe: Mapping[str, Any]) -> str:
    """Up to 1.4.0, three flags could name a recipe's learner."""
    by_flags = (learner for flags, learner in _LEARNER_OF_FLAGS.items() if all(map(recipe.get, flags)))
    return recipe.get("learner") or next(by_flags, "")


def upgraded_recipe(recipe: Mapping[str, Any]) -> dict[str, Any]:
    """The stored fields of a recipe, as `Recipe.to_dict` gives them today."""
    fields = {name: value for name, value in recipe.items() if name not in _FLAGS}
    if learner := _learner_of(recipe):
        fields["learner"] = learner
    if fields.get("algorithm") == "Graph-Lagrangian":
        fields["settings"] = _GRAPH_SETTINGS_OF_1_3 | fields["settings"]
    return fields


def upgraded_study(settings: dict[str, Any]) -> dict[str, Any]:
    """The content of a study.json, as a study writes it today."""
    settings = settings | {"agents": {name: upgraded_recipe(each) for name, each in settings["agents"].items()}}
    if "recipes" in settings:
        settings["recipes"] = {
            agent: {task: upgraded_recipe(recipe) for task, recipe in by_task.items()}
            for agent, by_task in settings["recipes"].items()
        }
    if "own" in settings:
        settings["own"] = {name: _upgraded_own_method(record) for name, record in settings["own"].items()}
    return settings


def _upgraded_own_method(record: dict[str, Any]) -> dict[str, Any]:
    """Up to 1.4.0 a study kept a checksum of every input, variables included. Only that of the method's file stays."""
    if "file_checksum" in record:
        return record
    place, _, name = record["origin"].rpartition(":")
    is_file = place.lower().endswith(".py")
    file = PureWindowsPath(place).name if is_file else f"{place.replace('.', '/')}.py"
    upgraded = {
        "origin": f"{file}:{name}" if is_file else record["origin"],
        "file_checksum": record.get("inputs", {}).get(file),
    }
    if upgraded["file_checksum"] is None and record["checksum"]:  # it still tells two methods of one name apart
        upgraded["checksum"] = record["checksum"]
    return upgraded


def trained_nothing(recipe: Mapping[str, Any], task_fields: Mapping[str, Any]) -> bool:
    """Release 1.1.0 skipped the shared agents on queues, so the recipe that it stored for them has no run."""
    return recipe.get("learner") == "shared" and task_fields.get("load") is not None


def upgraded_run(fields: dict[str, Any]) -> dict[str, Any]:
    """The content of a run.json, as a study writes it today."""
    notes = fields["notes"]
    upgraded = {"cannot_reach_one": any(note.startswith(_LATE_NOTE) for note in notes)} | fields
    upgraded["settings"] = upgraded_recipe(fields["settings"])
    if _LOAD_NOTE in notes:
        upgraded |= {"notes": [note for note in notes if note != _LOAD_NOTE], "assumptions": [_LOAD_NOTE]}
    if "verdict" not in fields and fields["skipped"] is None and fields["curve"]:
        upgraded["verdict"] = _verdict_of(fields)
    return upgraded


def _verdict_of(run: Mapping[str, Any]) -> str | None:
    """Up to 1.1.0, a row kept no intervals of rates or delays. A note said if a shortfall was within them."""
    if run["confidence_interval"] is None:
        return "met" if run["feasible"] else "missed"
    result = run["curve"][-1]
    if not result["worst_shortfall"] or result.get("worst_excess_delay"):
        return None
    return "within sampling error" if _UNDECIDED_NOTE in run["notes"] else "missed"
