"""`run_study`: do the runs that a study's folder still lacks."""

from contextlib import ExitStack

from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.files import PathLike, explain
from solvers.basics.progress import track
from solvers.optima import model_yardstick, yardstick_of
from solvers.study import scheduling
from solvers.study.folder import Folder
from solvers.study.jobs import Finished, Job, run_reference
from solvers.study.ledger import Ledger
from solvers.study.plan import Key, planned
from solvers.study.records import Run
from solvers.study.report import Report, write_report
from solvers.study.settings import Study


class RunsFailedError(RuntimeError):
    """Some runs failed. The others are stored, and `report` covers them."""

    def __init__(self, failures: list[str], report: Report) -> None:
        super().__init__("\n".join([*failures, "Finished runs are kept: the same command tries the rest again."]))
        self.report = report


def run_study(study: Study, out: PathLike, *, scheduler: str | None = None, workers: int | None = None) -> Report:
    """Run a study in the folder `out`, or resume or extend the one there, and write its report.

    Runs use `workers` processes, by default one per core, or the Dask cluster at `scheduler`.
    """
    if scheduler is not None and workers is not None:
        raise ValueError(f"workers={workers} has no effect with a scheduler, whose cluster sets that: leave it out.")
    workers = checks.integer("workers", scheduling.local_cores() if workers is None else workers, 1, 4096)
    folder = Folder(out)
    folder.require_free_for(study)
    ledger, keys = Ledger(folder, study), planned(study.to_dict())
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
                model_yardstick(study.tasks[name])
            folder.start(study)
            try:
                _run(study, list(filter(ledger.has_room, ledger.missing(keys))), ledger, schedule)
            except ConnectionError as error:
                ledger.failures.append(str(error))
            finally:
                ledger.close()
        try:
            report = write_report(out)
        except OSError as error:
            report = Report(out)
            ledger.failures.append(f"The report could not be written. {explain(error)}")
    if ledger.failures:
        raise RunsFailedError(ledger.failures, report)
    return report


def _run(study: Study, keys: list[Key], ledger: Ledger, schedule: scheduling.Schedule) -> None:
    jobs = []
    with track("Reference policies", sum(seed is None for _, _, seed in keys)) as bar:
        for key in keys:
            name, policy, seed = key
            task = study.tasks[name]
            if seed is None:
                bar.update(detail=policy)
                try:
                    ledger.enter(key, (run_reference(name, task, policy, yardstick_of(task)), {}))
                except (ArithmeticError, MemoryError) as error:
                    ledger.enter(key, error)
                bar.update(1)
                continue
            recipe = study.recipe(policy, name)
            reason = recipe.why_unfit(task)
            if reason is not None:
                ledger.enter(key, (Run(*key, skipped=f"It does not fit: {reason}."), {}))
                continue
            optimum = model_yardstick(task) if recipe.dual is None else None
            given = optimum.multipliers if optimum else None
            jobs.append(Job(name, policy, seed, task, recipe, yardstick_of(task), given))

    with track("Runs", len(jobs)) as bar:

        def collect(job: Job, outcome: Finished | Exception) -> None:
            ledger.enter(job.key, outcome)
            bar.update(1)

        schedule(jobs, collect)
