"""One run: training an agent, or building a reference, and measuring it."""

import dataclasses
import io
import pickle
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from massive_mimo_env import Task
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.simulation.model import MODEL_VERSION
from solvers.agents.env_factory import EnvFactory
from solvers.agents.learners import LEARNERS
from solvers.agents.recipes import Recipe
from solvers.agents.variants import changed_recipe
from solvers.baselines.references import REFERENCES, remarks
from solvers.errors import NoteWarning, SlowMixingError
from solvers.optimum.score_reference import Scorer
from solvers.policies import table
from solvers.policies.conversion import PolicyLike
from solvers.policies.models import is_sb3, multipliers_of, normaliser_of
from solvers.policies.seeding import seed_process
from solvers.policies.table_size import summed_states
from solvers.reports.records import CURVE_SAMPLES, Point, Run
from solvers.scoring.evaluation import evaluate_with, seconds_per_decision
from solvers.scoring.player import record_wrappers
from solvers.study.events import log_point
from solvers.study.folder import NORMALISER_FILE
from solvers.study.own import Portable, load, stated_track
from solvers.study.plan import Key
from solvers.study.processes import call_in_process, scratch_folder
from solvers.study.user_errors import RunError, user_traceback
from solvers.study.user_modules import without_paths

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
_CURVE_POINTS = 20
_COSTLY_CURVE_POINTS = 4  # where each one covers more than `_COSTLY_STATES`
_COSTLY_STATES = 2**20


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs for one run. It calls no solver, and holds no path that needs this system."""

    task_name: str
    agent: str
    seed: int
    task: Task
    """What it is scored on. It trains on the `training_task` of that."""
    recipe: Recipe | None
    """`None` for one of the user's own, which `own` then gives."""
    scorer: Scorer
    multipliers: Floats | None
    """The optimal ones, if they are known and the agent may be given them."""
    model_version: int = dataclasses.field(default_factory=lambda: MODEL_VERSION)
    own: Portable | None = None
    """The user's `Recipe` or training function."""
    own_steps: int = 0
    """The budget of the user's agent."""
    events: str | None = None
    """A folder for TensorBoard's files, if they are wanted."""
    changes: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    """What a variant changes in the user's agent."""
    track: str | None = None
    """See `Run.track`."""
    budget: int | None = None
    """See `Run.budget`."""

    @property
    def steps(self) -> int:
        """The training budget."""
        return self.own_steps if self.recipe is None else self.recipe.steps

    @property
    def key(self) -> Key:
        """The key of the job's run."""
        return Key(self.task_name, self.agent, self.seed)

    def run(self, on_point: Callable[[Point], None]) -> "Finished | RunError":
        """Train the agent, and evaluate it."""
        return _train_and_score(self, on_point)


class Finished(NamedTuple):
    """The outcome of a run."""

    run: Run
    files: dict[str, bytes]
    """Any model's file, by name."""


class UnscoredRunError(RunError):
    """A policy was trained, and then could not be scored. `files` has the policy's own files, which are kept."""

    files: Mapping[str, bytes] = {}


Collect = Callable[[Job, Finished | BaseException], None]
"""Takes each job's outcome as soon as there is one. Any thread may call it."""


class _Curve:
    """Measures the greedy policy at even intervals. Learning never sees those metrics.

    Attributes:
        make_env: The run's factory, whose `record` offers the points.
    """

    def __init__(self, job: Job, on_point: Callable[[Point], None]) -> None:
        sums_over_states = job.scorer.reference is not None and not job.scorer.sampled_slots
        costly = sums_over_states and summed_states(job.task) > _COSTLY_STATES
        self._interval = job.steps / (_COSTLY_CURVE_POINTS if costly else _CURVE_POINTS)
        self._job = job
        self._on_point = on_point
        self.points: list[Point] = []
        task = job.task.training_task
        self.make_env = EnvFactory(task, job.multipliers, scratch_folder(), self.watch, job.events, job.seed)

    def watch(self, steps: int, policy: PolicyLike) -> None:
        job = self._job
        steps = checks.integer("steps", steps, 0, 2**62)
        is_due = not self.points or steps // self._interval > self.points[-1].steps // self._interval
        if steps < job.steps and is_due and (point := self._measured(steps, policy)):
            self.points.append(point)
            self._on_point(point)
            if job.events:
                log_point(Path(job.events), point)

    def _measured(self, steps: int, policy: PolicyLike) -> Point | None:
        as_trained = self.make_env.in_trained_spaces(policy)
        try:
            result = evaluate_with(self._job.task, as_trained, self._job.scorer, samples=CURVE_SAMPLES)
        except SlowMixingError:  # this point is left out
            return None
        return self._with_multipliers(Point.of(result, steps), policy)

    def _with_multipliers(self, point: Point, policy: PolicyLike) -> Point:
        multipliers = multipliers_of(policy)
        if multipliers is None and not self.make_env.gave_multipliers:
            multipliers = self.make_env.multipliers
        is_one_per_cost = np.shape(multipliers) == self._job.task.scenario.cost_offsets.shape  # type: ignore[arg-type]
        return point.with_multipliers(multipliers if is_one_per_cost else None)

    def completed(self, run: Run, policy: PolicyLike) -> Run:
        """A finished run with these points. A sampled result has more slots, so the curve gets an end of its own."""
        end = self._measured(run.result.steps, policy) if run.curve and run.sampled and self.points else None
        result = [self._with_multipliers(point, policy) for point in run.curve]
        return dataclasses.replace(run, curve=[*self.points, *filter(None, [end]), *result])


def run_in_process(job: Job, on_point: Callable[[Point], None], stopped: Callable[[], bool]) -> Finished | RunError:
    """Run a job to its end, unless `stopped` turns true first. It gets a process of its own, with one thread.

    So a seed gives the same result wherever it runs, although Stable-Baselines3 seeds global generators, and a crash
    takes no other run with it.
    """
    return call_in_process(partial(run_agent, job), f"{job.agent}, seed {job.seed},", _ONE_THREAD, on_point, stopped)


def run_agent(job: Job, on_point: Callable[[Point], None]) -> Finished | RunError:
    """Do a job in this process."""
    if job.model_version != MODEL_VERSION:
        raise ValueError(
            f"The worker has model version {MODEL_VERSION} and the study {job.model_version}: "
            "install the same release of massive-mimo-env on both."
        )
    return job.run(on_point)


def agent_of(job: Job) -> Any:
    """Our recipe, or the user's object with a variant's changes."""
    if job.own is None:
        return job.recipe
    seed_process(job.seed)  # its file may draw as it is imported
    agent = load(job.own)
    if job.changes:
        return changed_recipe(agent, job.changes) if isinstance(agent, Recipe) else partial(agent, **job.changes)
    return agent


def _train_and_score(job: Job, on_point: Callable[[Point], None]) -> Finished | RunError:
    began = time.perf_counter()
    agent = agent_of(job)
    is_recipe = isinstance(agent, Recipe)
    if is_recipe and (reason := why_not_trained(agent, job.task, job.multipliers)):
        return Finished(skipped_as_unfit(job.key, reason), {})
    if job.recipe and LEARNERS[job.recipe.learner].needs_torch:
        job.recipe.require_libraries(job.agent)
        from solvers.agents.deep import skip_distribution_checks

        skip_distribution_checks()

    curve = _Curve(job, on_point)
    make_env = curve.make_env
    seed_process(job.seed)
    learn = agent.learn if is_recipe else agent
    model = learn(make_env, job.seed, job.steps)
    if model is None:
        raise ValueError(f"{job.agent} returned None: end it with `return policy`.")
    run = _row_of_training(job, agent, make_env, model)
    try:
        policy = make_env.in_trained_spaces(model)
        run = _finished(run, job.task, policy, job.scorer, make_env.steps or job.steps, began)
    except Exception as error:  # a user's policy may raise anything
        trace = user_traceback(error)
        failure = UnscoredRunError(trace or traceback.format_exc().rstrip(), trace)
        record_wrappers(model)
        failure.files = _model_files(job, model)
        return failure
    run = curve.completed(run, model)
    if job.events and run.skipped is None:
        log_point(Path(job.events), run.result)
    return Finished(run, _model_files(job, policy))


def why_not_trained(recipe: Recipe, task: Task, optimal_multipliers: Floats | None) -> str | None:
    """The reason why a study skips a recipe on a task, if there is one."""
    reason = recipe.why_unfit(task)
    if reason is None and recipe.is_given_multipliers and optimal_multipliers is None and task.scenario.constrained:
        return "it needs the optimal multipliers, which are not known here. Use an agent that learns them"
    return reason


def skipped_as_unfit(key: Key, reason: str) -> Run:
    """The row of a recipe that does not suit its task."""
    return Run(*key, skipped=f"It does not fit: {reason}.")


def _row_of_training(job: Job, agent: object, make_env: EnvFactory, model: PolicyLike) -> Run:
    """A row without results. It says what its agent was told and what the agent did with its envs."""
    run = Run(
        *job.key,
        given_multipliers=make_env.gave_multipliers,
        counted_steps=make_env.steps or None,
        env_seconds=make_env.env_seconds,
        track=job.track,
        budget=job.budget,
    )
    if isinstance(agent, Recipe):
        return dataclasses.replace(
            run,
            settings=agent.to_dict() | {"steps": job.steps},
            assumptions=agent.assumptions(job.task),
            multipliers=make_env.final_multipliers(model).tolist(),
        )
    run = dataclasses.replace(
        run,
        settings={"steps": job.steps},
        reset_states=make_env.usage.resets.total,
        changed_fields=make_env.usage.changed_fields,
        start_multipliers=make_env.usage.start_multipliers,
    )
    return dataclasses.replace(run, notes=list(_usage_notes(run, job.steps)))


def _usage_notes(run: Run, budget: int) -> Iterator[str]:
    if (run.counted_steps or 0) > budget:
        yield f"The method took more than its budget of {budget:,} steps."
    if run.changed_fields:
        yield f"The method trained on an env with another {' and '.join(run.changed_fields)}."
    if run.start_multipliers:
        yield f"The multipliers started at {checks.show(np.round(run.start_multipliers, 4))}, and not at zero."


def _model_files(job: Job, policy: Any) -> dict[str, bytes]:
    """In memory, since a worker's disk may be full. A user's policy that cannot be pickled is not kept."""
    saved = io.BytesIO()
    if isinstance(policy, table.TablePolicy):
        table.pack(saved, policy)
        return {"model.npz": saved.getvalue()}
    if is_sb3(policy) and hasattr(policy, "learn"):
        normaliser = normaliser_of(policy)
        with without_paths():
            policy.save(saved, exclude=["tensorboard_log"])
        return {"model.zip": saved.getvalue()} | ({NORMALISER_FILE: pickle.dumps(normaliser)} if normaliser else {})
    if job.own:
        job.own.modules.pickle_by_value()
    try:
        with without_paths():
            return {"policy.pickle": cloudpickle.dumps(policy)}
    except Exception:  # a user's class may raise anything
        return {}


def run_own_policy(task_name: str, task: Task, name: str, policy: PolicyLike, scorer: Scorer) -> Run:
    """The row of a user's policy. Whatever the policy raises is passed on."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=NoteWarning)
        run = Run(task_name, name, None, track=stated_track(policy))
        return _finished(run, task, policy, scorer, 0, time.perf_counter())


def run_reference(task_name: str, task: Task, name: str, scorer: Scorer) -> Run:
    """A reference policy's row. Where the task has no such policy, the row gives the reason."""
    began = time.perf_counter()
    reference = REFERENCES[name]
    try:
        with warnings.catch_warnings():  # the row's notes say it
            warnings.filterwarnings("ignore", category=NoteWarning)
            made = reference.made_for(task)
    except ValueError as error:
        return Run(task_name, name, None, skipped=str(error))
    given = reference.given_multipliers
    run = Run(task_name, name, None, given_multipliers=given, notes=remarks(made), track=reference.track)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=NoteWarning)
        return _finished(run, task, made, scorer, 0, began)


def _finished(run: Run, task: Task, policy: PolicyLike, scorer: Scorer, steps: int, began: float) -> Run:
    """Where even the optimum has to be computed slot by slot, a decision's time matters too."""
    try:
        result = evaluate_with(task, policy, scorer)
    except SlowMixingError as error:
        return dataclasses.replace(run, skipped=str(error))
    seconds = time.perf_counter() - began
    decision = None
    if scorer.sampled_slots is not None:
        with suppress(ValueError):  # a policy with a memory cannot be asked about single slots
            decision = seconds_per_decision(task, policy)
    return run.finished(result, steps, decision, seconds=seconds)
