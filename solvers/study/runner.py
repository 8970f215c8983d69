"""`run_study`: do the runs that a study's folder still lacks."""

import dataclasses
import shutil
from contextlib import ExitStack
from pathlib import Path

from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.files import PathLike, explain
from solvers.agents.algorithms import ALGORITHMS
from solvers.agents.recipes import OWN_ALGORITHMS, Recipe
from solvers.baselines.references import REFERENCES
from solvers.errors import require_extra
from solvers.live.twin import twin_of
from solvers.optimum.dispatch import model_score_reference, scorer_for
from solvers.optimum.score_reference import Scorer
from solvers.optimum.threads import local_cores
from solvers.progress import track
from solvers.streams import mention
from solvers.study import events, own_policies, scheduling
from solvers.study.folder import Folder
from solvers.study.jobs import Finished, Job, run_reference, skipped_as_unfit, why_not_trained
from solvers.study.live_jobs import LiveJob
from solvers.study.plan import Key, network_number, planned
from solvers.study.report import Report, write_report
from solvers.study.run_store import RunStore
from solvers.study.settings import Study
from solvers.study.user_errors import RunError

_HOW_TO_RESUME = "Finished runs are kept. To try the rest again, repeat the command with --resume, or resume=True."


class RunsFailedError(RuntimeError):
    """Some runs failed. The others are stored.

    Args:
        failures: A line for each.
        report: The report of the finished runs, which is kept as an attribute.
    """

    def __init__(self, failures: list[str], report: Report) -> None:
        super().__init__("\n".join([*failures, _HOW_TO_RESUME]))
        self.report = report


def run_study(
    study: Study,
    out: PathLike,
    *,
    scheduler: str | None = None,
    workers: int | None = None,
    tensorboard: bool = False,
    resume: bool = False,
) -> Report:
    """Run a study, or extend the one in a folder, and write its report.

    The folder's finished runs of our own methods are kept. The user's own methods are run afresh, and their earlier
    runs move to `outdated/`, unless `resume` is true.

    Args:
        study: What to run.
        out: The study's folder.
        scheduler: The address of a Dask scheduler, if the runs are to use its cluster.
        workers: Otherwise, how many local processes to use. By default, one per core.
        tensorboard: Write event files of each run's training and scores, into its folder.
        resume: Your word that nothing which your own methods use has changed. Their finished runs are then kept.

    Returns:
        The report, which notebooks show as tables.

    Raises:
        RunsFailedError: Some runs failed. The same call with `resume=True` tries them again.
        ValueError: The folder holds a study with other settings, another command is using it, or a method that is to
            be resumed has been edited.
    """
    if scheduler is not None and workers is not None:
        raise ValueError(f"workers={workers} has no effect with a scheduler, whose cluster sets that: leave it out.")
    workers = checks.integer("workers", local_cores() if workers is None else workers, 1, 4096)
    if tensorboard:
        require_extra("tensorboard", "tensorboard", "--tensorboard")
    study = dataclasses.replace(study, own={name: method.as_it_is_now() for name, method in study.own.items()})
    folder = Folder(out)
    folder.require_free_for(study, resume)
    store = RunStore(folder, study)
    keys = planned(study.to_dict())
    with ExitStack() as undo:
        undo.callback(folder.unlock)
        undo.enter_context(track("Study"))
        if folder.started:
            folder.lock()
            for key in (key for key in keys if folder.read(key) is None):
                store.recover(key)
        # What is refused here, such as an infeasible task, is refused before anything is written.
        afresh = folder.outdated_methods(study, resume)
        unfinished = [key for key in keys if key.policy in afresh or folder.read(key) is None]
        broken = {key: error for key, error in _broken_policies(study).items() if key in unfinished}
        for _, policy, seed in unfinished:
            if seed is not None and scheduler is None and not study.is_function(policy):
                _require_libraries(study, policy)
        with scheduling.scheduler(scheduler, workers) as schedule:
            for name in dict.fromkeys(key.task for key in unfinished if key not in broken and not study.live):
                model_score_reference(study.tasks[name])
            folder.start(study, resume)
            try:
                missing = store.missing(keys)
                for key, mistake in broken.items():
                    store.save(key, mistake)
                todo = [key for key in missing if key not in broken and store.has_room(key)]
                _run(study, todo, store, schedule, folder if tensorboard else None)
            except ConnectionError as error:
                store.failures.append(str(error))
            finally:
                store.close()
        _mention_unchecked_rows(folder, study)
        try:
            report = write_report(out)
        except OSError as error:
            report = Report(out)
            store.failures.append(f"The report could not be written. {explain(error)}")
    if store.failures:
        raise RunsFailedError(store.failures, report)
    return report


def _require_libraries(study: Study, agent: str) -> None:
    """A recipe whose algorithm is a class has imported its library already."""
    algorithm = study.agent_settings(agent)["algorithm"]
    if algorithm in (*ALGORITHMS, *OWN_ALGORITHMS):
        Recipe(algorithm).require_libraries(agent)


def _mention_unchecked_rows(folder: Folder, study: Study) -> None:
    if others := [name for name in folder.settings().get("own", {}) if name not in study.own]:
        mention(f"Notice: the rows of {', '.join(others)} are from an earlier command, and may be of older code.")


def _broken_policies(study: Study) -> dict[Key, RunError]:
    """Call each of the user's policies once, before any solving."""
    broken = {}
    for name in (name for name in study.references if name in study.own):
        for task, error in own_policies.failures(study.own[name], study.tasks).items():
            cause = str(error).splitlines()[-1]
            mention(f"Notice: {name} fails on {task} ({cause}). The other runs go on.")
            broken[Key(task, name, None)] = error
    return broken


def _reference_outcome(study: Study, key: Key) -> Finished | BaseException:
    task = study.tasks[key.task]
    own = study.own.get(key.policy)
    expected = (Exception, SystemExit) if own else (ArithmeticError, MemoryError)
    try:
        if own is None:
            return Finished(run_reference(key.task, task, key.policy, scorer_for(task)), {})
        return Finished(own_policies.scored(own, key.task, task, scorer_for(task)), {})
    except expected as error:
        return error


def _job(study: Study, key: Key, seed: int, events_folder: Path | None) -> Job | Finished:
    """The job of an agent's run, or the row that says why it is skipped."""
    task = study.tasks[key.task]
    own = study.own.get(key.policy)
    recipe = None if own else study.recipe(key.policy, key.task)
    settings = study.agent_settings(key.policy, key.task)
    optimum = model_score_reference(task) if settings.get("dual") is None else None
    multipliers = optimum.multipliers if optimum else None
    if reason := recipe and why_not_trained(recipe, task, multipliers):
        return Finished(skipped_as_unfit(key, reason), {})
    return Job(
        task_name=key.task,
        agent=key.policy,
        seed=seed,
        task=task,
        recipe=recipe,
        scorer=scorer_for(task),
        multipliers=multipliers,
        own=own.portable if own else None,
        own_steps=settings["steps"],
        changes=study.variants[key.policy].changes if key.policy in study.variants else {},
        track=study.track(key.policy),
        budget=study.max_steps,
        events=None if events_folder is None else str(events_folder),
    )


def _live_job(study: Study, key: Key) -> LiveJob:
    """The twin is played here, so that the method's process needs no search."""
    assert study.steps is not None
    task = study.tasks[key.task]
    own = study.own.get(key.policy)
    seed = network_number(key.task)
    is_reference = key.seed is None
    return LiveJob(
        task_name=key.task,
        agent=key.policy,
        seed=seed,
        task=task,
        recipe=None if own or is_reference else study.recipe(key.policy, key.task),
        scorer=Scorer.without_optimum("a live run has a live score"),
        multipliers=None,
        own=own.portable if own else None,
        changes=study.variants[key.policy].changes if key.policy in study.variants else {},
        track=REFERENCES[key.policy].track if is_reference and not own else study.track(key.policy),
        twin=twin_of(task, seed, study.steps),
        slots=study.steps,
        is_reference=is_reference,
    )


def _run(study: Study, keys: list[Key], store: RunStore, schedule: scheduling.Schedule, logged: Folder | None) -> None:
    """Do these runs. If a folder is `logged`, each writes event files into its place there."""
    jobs: list[Job] = []
    title = "Twins" if study.live else "Reference policies"
    with track(title, sum(study.live or key.seed is None for key in keys)) as bar:
        for key in keys:
            events_folder = None if logged is None else (logged.place(key) / events.FOLDER).resolve()
            if events_folder:
                shutil.rmtree(events_folder, ignore_errors=True)  # those of an attempt that failed
            if study.live:
                bar.update(detail=key.task)
                jobs.append(_live_job(study, key))
                bar.update(1)
            elif key.seed is None:
                bar.update(detail=key.policy)
                outcome = _reference_outcome(study, key)
                if events_folder and isinstance(outcome, Finished) and outcome.run.skipped is None:
                    events.log_point(events_folder, outcome.run.result)
                store.save(key, outcome)
                bar.update(1)
            elif isinstance(job := _job(study, key, key.seed, events_folder), Job):
                jobs.append(job)
            else:
                store.save(key, job)
    with track("Runs", len(jobs)) as bar:

        def collect(job: Job, outcome: Finished | BaseException) -> None:
            store.save(job.key, outcome)
            bar.update(1)

        schedule(jobs, collect)
