"""Trying and scoring a user's policy in a study.

A policy that is named as FILE.py:NAME gets a process of its own. An object is scored where it lives, since moving it
would mean copying it.
"""

from collections.abc import Mapping
from functools import partial

from massive_mimo_env import Task
from solvers.optimum.score_reference import Scorer
from solvers.policies.conversion import PolicyLike
from solvers.policies.seeding import seed_process
from solvers.reports.records import Run
from solvers.scoring.evaluation import try_policy
from solvers.study.jobs import run_own_policy
from solvers.study.own import OwnMethod, load
from solvers.study.processes import Report, call_in_process
from solvers.study.user_errors import RunError, user_traceback
from solvers.study.user_modules import NamedObject


def failures(method: OwnMethod, tasks: Mapping[str, Task]) -> dict[str, RunError]:
    """Call a policy once on each task. It returns the errors, by the task's name."""
    if method.found is None or not all(task.is_built_in for task in tasks.values()):
        with method.loaded_here() as policy:
            return _failures(policy, tasks)
    try:
        return call_in_process(partial(_failures_of_named, method.found, tasks), method.name)
    except RunError as error:
        return dict.fromkeys(tasks, error)


def scored(method: OwnMethod, task_name: str, task: Task, scorer: Scorer) -> Run:
    """A policy's row. If the policy raises an error, so does this."""
    if method.found is None or not task.is_built_in:
        with method.loaded_here() as policy:
            return run_own_policy(task_name, task, method.name, policy, scorer)
    return call_in_process(partial(_row_of_named, method.found, method.name, task_name, task, scorer), method.name)


def _failures(policy: PolicyLike, tasks: Mapping[str, Task]) -> dict[str, RunError]:
    found = {}
    for name, task in tasks.items():
        try:
            try_policy(task, policy)
        except (Exception, SystemExit) as error:  # a user's code may raise anything
            trace = user_traceback(error)
            found[name] = RunError(trace or str(error) or type(error).__name__, trace)
    return found


def _failures_of_named(found: NamedObject, tasks: Mapping[str, Task], _: Report) -> dict[str, RunError]:
    return _failures(load(found), tasks)


def _row_of_named(found: NamedObject, name: str, task_name: str, task: Task, scorer: Scorer, _: Report) -> Run:
    seed_process(0)  # its file may draw as it is imported
    return run_own_policy(task_name, task, name, load(found), scorer)
