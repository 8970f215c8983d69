"""Which tasks a method suits.

Each solver and baseline says so once, with the decorator `suits`. That refuses all other tasks, and the message
names the methods that do suit the task, from their own statements.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, wraps
from typing import NamedTuple, TypeVar, cast

import numpy as np

from massive_mimo_env import Scenario, Task
from massive_mimo_env.inputs import checks
from massive_mimo_env.objectives import MAX_MIN, Objective
from massive_mimo_env.targets import Target, as_task
from solvers.errors import TooLargeError
from solvers.policies.table_size import why_too_large

_Function = TypeVar("_Function", bound=Callable[..., object])


class Need(NamedTuple):
    """Something that a method needs of a task."""

    why_unmet: Callable[[Task, str], str | None]
    """Given a task and the method's title: a sentence with the reason and the fix, or `None` if the need is met."""
    error: type[ValueError] = ValueError
    """What is raised with that sentence."""

    def is_met_by(self, task: Task) -> bool:
        """Whether a task has what is needed."""
        return self.why_unmet(task, "") is None

    def require(self, task: Task, title: str) -> None:
        """Raise `error` if the need is not met. `title` names who needs it."""
        if reason := self.why_unmet(task, title):
            raise self.error(reason)


def _why_not_full_buffers(task: Task, title: str) -> str | None:
    if not task.traffic.has_queues:
        return None
    load = checks.show(task.scenario.load)
    return f"{title} has no meaning with queues, and this scenario has load={load}: leave load unset."


def _why_no_queues(task: Task, title: str) -> str | None:
    return None if task.traffic.has_queues else f"{title} needs queues, and this scenario has load=None: set load."


def _why_no_bins(task: Task, title: str) -> str | None:
    if task.binned:
        return None
    resets = [f"{name}={getattr(Scenario, name)}" for name in task.scenario.fields_beyond_bins]
    fix = " and ".join(["channel=fsmc", *resets])
    return f"{title} needs links in bins, and channel={task.channel!r} has none: set {fix}."


def _why_not_on_or_off(task: Task, title: str) -> str | None:
    if task.scenario.power_off and task.scenario.power_levels == 2:
        return None
    return f"{title} needs users who are either off or on: set power_off=True and power_levels=2."


@lru_cache(maxsize=8)
def _has_solvable_form(objective: Objective, scenario: Scenario) -> bool:
    """Where power has a price, a weight may be zero."""
    if objective.weights is None:
        return False
    weights = objective.weights(scenario)
    return bool((weights >= 0 if objective.power_price else weights > 0).all() and (np.diff(weights) <= 0).all())


def _why_no_known_model(task: Task, title: str) -> str | None:
    scenario = task.scenario
    if task.traffic.has_queues and task.traffic.distribution() is None:
        return f"{title} needs independent arrivals, and arrivals={scenario.arrivals!r} gives no distribution of them."
    if not _has_solvable_form(task.objective, scenario):
        return (
            f"{title} needs a sum of rates with positive weights that never rise with the power, and "
            f"objective={scenario.objective!r} gives none."
        )
    return None


def _why_no_solver(task: Task, title: str) -> str | None:
    return None if task.objective is MAX_MIN else _why_no_known_model(task, title)


def _why_no_listed_slots(task: Task, title: str) -> str | None:
    is_default = task.channel == task.scenario.default_channel  # an exact method is given the scenario alone
    if task.traffic.has_queues or not (is_default and task.channel_type.lists_slots()):
        return f"{title} needs a recording, and no queues."
    return None


def _why_no_formula(task: Task, title: str) -> str | None:
    if task.objective.counts_power is not None:
        return None
    return f"{title} knows only the energy efficiency and the sum rate, and not objective={task.scenario.objective!r}."


def _why_no_rate_sum(task: Task, title: str) -> str | None:
    if not task.objective.power_price:
        return None
    return (
        f"{title} needs a weighted sum of rates, and objective={task.scenario.objective!r} charges for power instead."
    )


def only_where(condition: Need, *needs: Need) -> tuple[Need, ...]:
    """Needs that apply only to the tasks that meet a condition."""

    def conditional(need: Need) -> Need:
        return need._replace(
            why_unmet=lambda task, title: need.why_unmet(task, title) if condition.is_met_by(task) else None
        )

    return tuple(map(conditional, needs))


KNOWN_MODEL = Need(_why_no_known_model)
"""The traffic and the objective promise what the solvers assume. `suits` asks for it unless told not to."""
SOLVABLE = Need(_why_no_solver)
"""The task has a `KNOWN_MODEL`, or an objective with a solver of its own."""
KNOWN_FORMULA = Need(_why_no_formula)
RATE_SUM = Need(_why_no_rate_sum)
FULL_BUFFERS = Need(_why_not_full_buffers)
QUEUES = Need(_why_no_queues)
BINS = Need(_why_no_bins)
ON_OR_OFF = Need(_why_not_on_or_off)
LISTED_STATES = Need(lambda task, _: why_too_large(task), TooLargeError)
LISTED_SLOTS = Need(_why_no_listed_slots)
EXACT_SUMS = Need(lambda task, _: None if LISTED_SLOTS.is_met_by(task) else why_too_large(task), TooLargeError)
"""Either the states or the slots are listed, so that a long-run mean is a finite sum."""


class Statement(NamedTuple):
    """The tasks that one method suits. The fields are the arguments of `suits`."""

    title: str
    needs: tuple[Need, ...]
    by_default: tuple[Need, ...]
    finds_optimum: bool
    command: str | None

    def holds_for(self, task: Task) -> bool:
        """Whether the method takes this task, with its default arguments."""
        return all(need.is_met_by(task) for need in (*self.needs, *self.by_default))

    def require(self, task: Task, with_defaults: bool = False) -> None:
        """Refuse a task that the method does not suit, and suggest those that do."""
        for need in (*self.needs, *self.by_default) if with_defaults else self.needs:
            if reason := need.why_unmet(task, self.title):
                raise need.error(f"{reason} {_suggestion(task, self.finds_optimum)}")


STATEMENTS: dict[str, Statement] = {}
"""By the name of a function in `solvers`."""


def suits(
    title: str,
    *needs: Need,
    by_default: Sequence[Need] = (),
    finds_optimum: bool = False,
    command: str | None = None,
    any_model: bool = False,
) -> Callable[[_Function], _Function]:
    """State which tasks a function suits. Its first parameter is `scenario`, a `Target`.

    Args:
        title: How a sentence that begins with the method names it.
        *needs: What it always needs.
        by_default: What it needs only if it is given no other argument.
        finds_optimum: Whether it is a solver, and not a baseline. A refusal suggests methods of the same kind.
        command: How the command line asks for it, if a suggestion should say.
        any_model: Whether it is right for any traffic and any objective. Otherwise it needs `KNOWN_MODEL` too.
    """
    needs = needs if any_model else (KNOWN_MODEL, *needs)

    def decorate(function: _Function) -> _Function:
        statement = Statement(title, needs, tuple(by_default), finds_optimum, command)
        STATEMENTS[function.__name__] = statement

        @wraps(function)
        def checked(scenario: Target, *arguments: object, **keywords: object) -> object:
            task = as_task(scenario)
            statement.require(task, with_defaults=not arguments and not keywords)
            return function(task, *arguments, **keywords)

        return cast(_Function, checked)

    return decorate


def suitable_methods(scenario: Target) -> list[str]:
    """The functions of `solvers` that give an optimum or a baseline for a task.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env.

    Returns:
        The names of the methods, with those that find the optimum first.

    Example:
        >>> suitable_methods("MassiveMIMO-Roaming-v0")[0]
        'estimate_optimum'
    """
    task = as_task(scenario)
    names = [name for name, statement in STATEMENTS.items() if statement.holds_for(task)]
    return sorted(names, key=lambda name: (not STATEMENTS[name].finds_optimum, name))


def _suggestion(task: Task, finds_optimum: bool) -> str:
    names = []
    for name in suitable_methods(task):
        statement = STATEMENTS[name]
        if statement.finds_optimum == finds_optimum:
            names.append(f"{name} ({statement.command})" if statement.command else name)
    if not names:
        return "No method finds this task's optimum."
    return f"For this task, solvers has {', '.join(names)}."
