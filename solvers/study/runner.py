"""`run_study`: do the runs that a study's folder still lacks."""

import shutil
from contextlib import ExitStack
from pathlib import Path

from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.files import PathLike, explain
from solvers.optimum.dispatch import model_score_reference, scorer_for
from solvers.scoring.evaluation import try_policy
from solvers.study import events, scheduling
from solvers.study.folder import Folder
from solvers.study.jobs import Finished, Job, run_own_policy, run_reference
from solvers.study.plan import Key, changed_methods, planned, settings_of
from solvers.study.records import Run
from solvers.study.report import Report, write_report
from solvers.study.run_store import RunStore
from solvers.study.settings import Study
from solvers.utils.errors import require_extra
from solvers.utils.progress import track
from solvers.utils.streams import mention


class RunsFailedError(RuntimeError):
    """Some runs failed. The others are stored.

    Args:
        failures: A line for each.
        report: That of the finished runs. It is kept as an attribute.
    """

    def __init__(self, failures: list[str], report: Report) -> None:
        super().__init__("\n".join([*failures, "Finished runs are kept: the same command tries the rest again."]))
        self.report = report


def run_study(
    study: Study, out: PathLike, *, scheduler: str | None = None, workers: int | None = None, tensorboard: bool = False
) -> Report:
    """Run a study, or resume or extend the one in a folder, and write its report.

    Args:
        study: What to run.
        out: The study's folder.
        scheduler: The address of a Dask scheduler, if the runs are to use its cluster.
        workers: Otherwise, how many local processes to use. By default, one per core.
        tensorboard: Write event files of each run's training and scores, into its folder.

    Returns:
        The report, which notebooks show as tables.

    Raises:
        RunsFailedError: Some runs failed. The same call tries them again.
        ValueError: The folder holds a study with other settings, or another command is using it.
    """
    if scheduler is not None and workers is not None:
        raise ValueError(f"workers={workers} has no effect with a scheduler, whose cluster sets that: leave it out.")
    workers = checks.integer("workers", scheduling.local_cores() if workers is None else workers, 1, 4096)
    if tensorboard:
        require_extra("tensorboard", "tensorboard", "--tensorboard")
    folder = Folder(out)
    folder.require_free_for(study)
    store = RunStore(folder, study)
    keys = planned(study.to_dict())
    with ExitStack() as undo:
        undo.callback(folder.unlock)
        undo.enter_context(track("Study"))
        if folder.started:
            folder.lock()
        # What is refused here, such as an infeasible task, is refused before anything is written.
        outdated = changed_methods(folder.settings(), settings_of(study)) if folder.started else []
        unfinished = [key for key in keys if key.policy in outdated or folder.read(key) is None]
        broken = _broken_policies(study, unfinished)
        for _, policy, seed in unfinished:
            if seed is not None and scheduler is None and not study.is_function(policy):
                study.recipe(policy).require_libraries(policy)
        with scheduling.scheduler(scheduler, workers) as schedule:
            for name in dict.fromkeys(key.task for key in unfinished if key not in broken):
                model_score_reference(study.tasks[name])
            folder.start(study)
            try:
                for key, mistake in broken.items():
                    store.save(key, mistake)
                todo = [key for key in store.missing(keys) if key not in broken and store.has_room(key)]
                _run(study, todo, store, schedule, folder if tensorboard else None)
            except ConnectionError as error:
                store.failures.append(str(error))
            finally:
                store.close()
        try:
            report = write_report(out)
        except OSError as error:
            report = Report(out)
            store.failures.append(f"The report could not be written. {explain(error)}")
    if store.failures:
        raise RunsFailedError(store.failures, report)
    return report


def _broken_policies(study: Study, keys: list[Key]) -> dict[Key, BaseException]:
    """Call each of the user's policies once, before any solving."""
    broken: dict[Key, BaseException] = {}
    for key in keys:
        if key.seed is None and key.policy in study.own:
            try:
                try_policy(study.tasks[key.task], study.own[key.policy].thing)
            except (Exception, SystemExit) as error:  # a user's code may raise anything
                mention(
                    f"Notice: {key.policy} fails on {key.task} ({type(error).__name__}: {error}). The other runs go on."
                )
                broken[key] = error
    return broken


def _reference_outcome(study: Study, key: Key) -> Finished | BaseException:
    task = study.tasks[key.task]
    own = study.own.get(key.policy)
    expected = (Exception, SystemExit) if own else (ArithmeticError, MemoryError)
    try:
        if own is None:
            return Finished(run_reference(key.task, task, key.policy, scorer_for(task)), {})
        return Finished(run_own_policy(key.task, task, key.policy, own.thing, scorer_for(task)), {})
    except expected as error:
        return error


def _job(study: Study, key: Key, seed: int, events_folder: Path | None) -> Job | Finished:
    """The job of an agent's run, or the row that says why it is skipped."""
    task = study.tasks[key.task]
    recipe = None if study.is_function(key.policy) else study.recipe(key.policy, key.task)
    if reason := recipe and recipe.why_unfit(task):
        return Finished(Run(*key, skipped=f"It does not fit: {reason}."), {})
    optimum = None if recipe and recipe.dual is not None else model_score_reference(task)
    own = study.own.get(key.policy)
    return Job(
        task_name=key.task,
        agent=key.policy,
        seed=seed,
        task=task,
        recipe=None if own else recipe,
        scorer=scorer_for(task),
        multipliers=optimum.multipliers if optimum else None,
        own=own.portable() if own else None,
        own_steps=study.agent_settings(key.policy, key.task)["steps"],
        events=events_folder,
    )


def _run(study: Study, keys: list[Key], store: RunStore, schedule: scheduling.Schedule, logged: Folder | None) -> None:
    """Do these runs. If a folder is `logged`, each writes event files into its place there."""
    jobs = []
    with track("Reference policies", sum(key.seed is None for key in keys)) as bar:
        for key in keys:
            events_folder = None if logged is None else (logged.place(key) / events.FOLDER).resolve()
            if events_folder:
                shutil.rmtree(events_folder, ignore_errors=True)  # those of an attempt that failed
            if key.seed is None:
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
