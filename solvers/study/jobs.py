"""One run: training an agent, or building a reference, and measuring it."""

import dataclasses
import io
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from massive_mimo_env import Task
from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.simulation.model import MODEL_VERSION
from solvers.agents.recipes import Recipe
from solvers.agents.training import train
from solvers.basics.errors import SlowMixingError
from solvers.policies import table
from solvers.programs.yardstick import Yardstick
from solvers.scoring.evaluation import measure
from solvers.scoring.result import Evaluation
from solvers.scoring.timing import seconds_per_decision
from solvers.study.records import Point, Run
from solvers.study.references import REFERENCES, remarks

_CURVE_POINTS = 20
_COSTLY_CURVE_POINTS = 4  # where each one sums over more than `_COSTLY_STATES`
_COSTLY_STATES = 2**20
_CURVE_SAMPLES = 2000  # per point before the last, where the figures are sampled


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs for one run. It reads no file and calls no solver."""

    task_name: str
    agent: str
    seed: int
    task: Task
    recipe: Recipe
    scale: Yardstick | str
    multipliers: Floats | None
    """The optimal ones, if they are known and the agent is to be given them."""
    model_version: int = dataclasses.field(default_factory=lambda: MODEL_VERSION)

    @property
    def key(self) -> tuple[str, str, int]:
        return self.task_name, self.agent, self.seed


Finished = tuple[Run, dict[str, bytes]]
"""A run, and its model's file by name."""
Collect = Callable[[Job, Finished | Exception], None]
"""Takes each job's outcome as soon as there is one. Any thread may call it."""


def run_agent(job: Job, on_point: Callable[[Point], None]) -> Finished:
    """Train, measuring the greedy policy at even intervals. Learning never sees those figures."""
    if job.model_version != MODEL_VERSION:
        raise ValueError(
            f"The worker has model version {MODEL_VERSION} and the study {job.model_version}: "
            "install the same release of massive-mimo-env on both."
        )
    began, recipe = time.perf_counter(), job.recipe
    costly = isinstance(job.scale, Yardstick) and not job.scale.slots and job.task.scenario.state_count > _COSTLY_STATES
    interval = recipe.steps / (_COSTLY_CURVE_POINTS if costly else _CURVE_POINTS)
    curve: list[Point] = []

    def measured(model: Any, samples: int | None) -> Evaluation:
        return measure(job.task, model, job.scale, samples=samples)

    def watch(steps: int, model: Any) -> None:
        if steps < recipe.steps and (not curve or steps // interval > curve[-1].steps // interval):
            with suppress(SlowMixingError):  # this point is left out
                curve.append(Point.of(measured(model, _CURVE_SAMPLES), steps))
                on_point(curve[-1])

    plain = recipe.dual is None and job.multipliers is None
    trained = train(job.task, recipe, seed=job.seed, multipliers=0 if plain else job.multipliers, watch=watch)
    unaware = plain and job.task.scenario.constrained
    run = Run(
        *job.key,
        given_multipliers=job.multipliers is not None,
        curve=curve,
        multipliers=trained.multipliers.tolist(),
        notes=["Trained on plain EE, since the optimal multipliers are not known."] if unaware else [],
        settings=dataclasses.asdict(recipe),
        env_seconds=trained.env_seconds,
    )
    run = _finished(run, job.task, trained.model, job.scale, trained.steps, began)
    saved = io.BytesIO()  # a worker's disk may be full
    if recipe.tabular:
        table.pack(saved, trained.model)
    else:
        trained.model.save(saved)
    return run, {"model.npz" if recipe.tabular else "model.zip": saved.getvalue()}


def run_reference(task_name: str, task: Task, name: str, scale: Yardstick | str) -> Run:
    """A reference policy's row. Where the task has no such policy, the row gives the reason."""
    began, reference = time.perf_counter(), REFERENCES[name]
    try:
        with warnings.catch_warnings():  # the row's notes say it
            warnings.filterwarnings("ignore", "Algorithm 1 had not converged")
            made = reference.make(task)
    except ValueError as error:
        return Run(task_name, name, None, skipped=str(error))
    run = Run(task_name, name, None, given_multipliers=reference.given_multipliers, notes=remarks(made))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A slot was not proved")
        return _finished(run, task, made, scale, 0, began)


def _finished(run: Run, task: Task, policy: Any, scale: Yardstick | str, steps: int, began: float) -> Run:
    """Where even the optimum has to be computed slot by slot, a decision's time matters too."""
    try:
        result = measure(task, policy, scale)
    except SlowMixingError as error:
        return dataclasses.replace(run, skipped=str(error))
    timed = isinstance(scale, Yardstick) and scale.slots
    seconds, decision = time.perf_counter() - began, seconds_per_decision(task, policy) if timed else None
    return run.finished(result, steps, decision, seconds=seconds)
