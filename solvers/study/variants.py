"""Variants: a row for each combination of the values that a study lists for some settings."""

import itertools
import json
import math
import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from massive_mimo_env import Task
from massive_mimo_env.inputs import checks
from massive_mimo_env.scenario import FIELDS

TASK_KEY = "set"
"""Stands among the agents' names for the fields of the scenario."""
MAX_VARIANTS = 1000
"""Of one agent, or of one task."""
_EXAMPLE = "write a table such as [variants.ppo], and under it a line such as ent_coef = [0.01, 0.1]"


class Variant(NamedTuple):
    """An agent with other settings."""

    agent: str
    changes: Mapping[str, Any]


def combinations_of(lists: object, agents: Collection[str]) -> dict[str, list[dict[str, Any]]]:
    """For each agent that is varied, and for `TASK_KEY`: the changes of each of its variants."""
    if not isinstance(lists, Mapping):
        raise ValueError(f"variants={checks.show(lists)} is not valid: {_EXAMPLE}.")
    found = {}
    for owner, table in lists.items():
        if not isinstance(table, Mapping) or not table:
            raise ValueError(f"variants.{owner}={checks.show(table)} is not valid: {_EXAMPLE}.")
        checks.choice("the name after variants", owner, [*agents, TASK_KEY])
        values = {name: _values(f"variants.{owner}.{name}", each) for name, each in sorted(_flat(table).items())}
        if owner == TASK_KEY:
            checks.known_names(values, [*FIELDS, "channel"], f"field in variants.{owner}")
        if (count := math.prod(map(len, values.values()))) > MAX_VARIANTS:
            raise ValueError(
                f"variants.{owner} has {count:,} combinations, and the limit is {MAX_VARIANTS:,}: list fewer."
            )
        found[owner] = [dict(zip(values, chosen, strict=True)) for chosen in itertools.product(*values.values())]
    return found


def still_varied(lists: Mapping[str, Any], agents: Collection[str], fields: Collection[str]) -> dict[str, Any]:
    """A file's lists, after a command has chosen the agents and has set some scenario fields."""
    kept = {owner: table for owner, table in lists.items() if owner in agents}
    of_tasks = {name: values for name, values in lists.get(TASK_KEY, {}).items() if name not in fields}
    return kept | ({TASK_KEY: of_tasks} if of_tasks else {})


def _flat(table: Mapping[str, Any]) -> dict[str, Any]:
    """TOML reads `dual.margin = [...]` as a table within the table."""
    flat: dict[str, Any] = {}
    for name, value in table.items():
        if name == "dual" and isinstance(value, Mapping):
            flat |= {f"{name}.{inner}": each for inner, each in value.items()}
        else:
            flat[name] = value
    return flat


def _values(name: str, values: object) -> list[Any]:
    if not checks.is_list(values) or not len(values):
        raise ValueError(f"{name}={checks.show(values)} is not valid: list its values, such as [1, 2].")
    if len(values) > MAX_VARIANTS:
        raise ValueError(f"{name} has {len(values):,} values, and the limit is {MAX_VARIANTS:,}: list fewer.")
    plain = checks.plain(values)
    try:
        json.dumps(plain)
    except TypeError:
        raise ValueError(
            f"{name}={checks.show(values)} is not valid: list numbers, text, true or false, or lists of those."
        ) from None
    for index, value in enumerate(plain):
        if value in plain[:index]:
            raise ValueError(f"{name} has {checks.show(value)} twice: give each value once.")
    return plain


def label_of(name: str, changes: Mapping[str, Any]) -> str:
    """The name of a variant's rows. It has every value in full, since runs are kept under it."""
    listed = ", ".join(f"{key}={value!r}" for key, value in changes.items())
    return f"{name} with {listed}" if changes else name


def method_of(label: str) -> str:
    """The name of the method that a label stands for, which is the label itself unless it is a variant's."""
    return re.sub(r" with [\w.]+=.*", "", label, flags=re.DOTALL)


def varied_task(name: str, task: Task, fields: Mapping[str, Any]) -> tuple[str, Task]:
    """A variant of a task, and its name."""
    return label_of(name, fields), task.replace(**fields) if fields else task
