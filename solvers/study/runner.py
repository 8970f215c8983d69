"""`run_study`: do the runs that a study's folder still lacks."""

from contextlib import ExitStack

from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.files import PathLike, explain
from solvers.optimum.dispatch import model_score_reference, scorer_for
from solvers.study import scheduling
from solvers.study.folder import Folder
from solvers.study.jobs import Finished, Job, run_reference
from solvers.study.plan import Key, planned
from solvers.study.records import Run
from solvers.study.report import Report, write_report
from solvers.study.run_store import RunStore
from solvers.study.settings import Study
from solvers.utils.progress import track


class RunsFailedError(RuntimeError):
    """Some runs failed. The others are stored.

    Args:
        failures: A line for each.
        report: That of the finished runs. It is kept as an attribute.
    """

    def __init__(self, failures: list[str], report: Report) -> None:
        super().__init__("\n".join([*failures, "Finished runs are kept: the same command tries the rest again."]))
        self.report = report


def run_study(study: Study, out: PathLike, *, scheduler: str | None = None, workers: int | None = None) -> Report:
    """Run a study, or resume or extend the one in a folder, and write its report.

    Args:
        study: What to run.
        out: The study's folder.
        scheduler: The address of a Dask scheduler, if the runs are to use its cluster.
        workers: Otherwise, how many local processes to use. By default, one per core.

    Returns:
        The report, which notebooks show as tables.

    Raises:
        RunsFailedError: Some runs failed. The same call tries them again.
        ValueError: The folder holds a study with other settings, or another command is using it.
    """
    if scheduler is not None and workers is not None:
        raise ValueError(f"workers={workers} has no effect with a scheduler, whose cluster sets that: leave it out.")
    workers = checks.integer("workers", scheduling.local_cores() if workers is None else workers, 1, 4096)
    folder = Folder(out)
    folder.require_free_for(study)
    store = RunStore(folder, study)
    keys = planned(study.to_dict())
    with ExitStack() as undo:
        undo.callback(folder.unlock)
        if folder.started:
            folder.lock()
        # What is refused here, such as an infeasible task, is refused before anything is written.
        unfinished = [key for key in keys if folder.read(key) is None]
        for _, policy, seed in unfinished:
            if seed is not None and scheduler is None:
                study.recipe(policy).require_libraries(policy)
        with scheduling.scheduler(scheduler, workers) as schedule:
            for name in dict.fromkeys(name for name, _, _ in unfinished):
                model_score_reference(study.tasks[name])
            folder.start(study)
            try:
                _run(study, list(filter(store.has_room, store.missing(keys))), store, schedule)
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


def _run(study: Study, keys: list[Key], store: RunStore, schedule: scheduling.Schedule) -> None:
    jobs = []
    with track("Reference policies", sum(seed is None for _, _, seed in keys)) as bar:
        for key in keys:
            name, policy, seed = key
            task = study.tasks[name]
            if seed is None:
                bar.update(detail=policy)
                try:
                    store.save(key, Finished(run_reference(name, task, policy, scorer_for(task)), {}))
                except (ArithmeticError, MemoryError) as error:
                    store.save(key, error)
                bar.update(1)
                continue
            recipe = study.recipe(policy, name)
            reason = recipe.why_unfit(task)
            if reason is not None:
                store.save(key, Finished(Run(*key, skipped=f"It does not fit: {reason}."), {}))
                continue
            optimum = model_score_reference(task) if recipe.dual is None else None
            given = optimum.multipliers if optimum else None
            jobs.append(Job(name, policy, seed, task, recipe, scorer_for(task), given))

    with track("Runs", len(jobs)) as bar:

        def collect(job: Job, outcome: Finished | Exception) -> None:
            store.save(job.key, outcome)
            bar.update(1)

        schedule(jobs, collect)
