"""`run_study`: do the runs that a study's folder still lacks."""

from massive_mimo_env import Task
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.files import PathLike, write_text
from solvers.basics.progress import track
from solvers.basics.size import why_too_large
from solvers.exact.yardstick import Yardstick, yardstick
from solvers.scoring.evaluation import yardstick_of
from solvers.study import scheduling
from solvers.study.folder import Folder, Key, planned
from solvers.study.jobs import Finished, Job, run_reference
from solvers.study.records import Run
from solvers.study.report import Report, write_report
from solvers.study.settings import Study


class RunsFailedError(RuntimeError):
    """Some runs failed. The others are stored, and `report` covers them."""

    def __init__(self, failures: list[str], report: Report) -> None:
        super().__init__("\n".join([*failures, "Finished runs are kept: the same command tries the rest again."]))
        self.report = report


def run_study(study: Study, out: PathLike, *, scheduler: str | None = None, workers: int | None = None) -> Report:
    """Run a study in the folder `out`, or resume it there, and write its report.

    Runs use `workers` processes, by default one per core, or the Dask cluster at `scheduler`.
    """
    if scheduler is not None and workers is not None:
        raise ValueError(f"workers={workers} has no effect with a scheduler, whose cluster sets that: leave it out.")
    workers = checks.integer("workers", scheduling.local_cores() if workers is None else workers, 1, 4096)
    folder = Folder(out)
    folder.require_free_for(study)
    missing = [key for key in planned(study.to_dict()) if folder.read(key) is None]
    for _, policy, seed in missing:
        if seed is not None and scheduler is None:
            study.recipe(policy).require_libraries(policy)
    failures: list[str] = []

    def fail(key: Key, error: Exception) -> None:
        task, policy, seed = key
        log, text = folder.place(key) / "error.log", str(error).strip() or type(error).__name__
        write_text(log, text + "\n")
        which = policy if seed is None else f"{policy}, seed {seed},"
        failures.append(f"{which} failed on {task}: {text.splitlines()[-1]} See {log}.")

    with scheduling.scheduler(scheduler, workers) as schedule:
        # An infeasible task is refused here, before anything is written.
        optima = {name: _optimum(study.tasks[name]) for name in dict.fromkeys(key[0] for key in missing)}
        folder.start(study)
        jobs = []
        with track("Reference policies", sum(seed is None for _, _, seed in missing)) as bar:
            for name, policy, seed in missing:
                task, optimum = study.tasks[name], optima[name]
                if seed is None:
                    bar.update(detail=policy)
                    try:
                        folder.write(run_reference(name, task, policy, yardstick_of(task)))
                    except (ArithmeticError, MemoryError) as error:
                        fail((name, policy, seed), error)
                    bar.update(1)
                    continue
                recipe = study.recipe(policy)
                reason = recipe.why_unfit(task.scenario)
                if reason is not None:
                    folder.write(Run(name, policy, seed, skipped=f"It does not fit: {reason}."))
                    continue
                given = optimum.multipliers if optimum and recipe.dual is None else None
                jobs.append(Job(name, policy, seed, task, recipe, yardstick_of(task), given))

        with track("Runs", len(jobs)) as bar:

            def collect(job: Job, outcome: Finished | Exception) -> None:
                if isinstance(outcome, Exception):
                    fail(job.key, outcome)
                else:
                    folder.write(*outcome)
                bar.update(1)

            schedule(jobs, collect)
    report = write_report(out)
    if failures:
        raise RunsFailedError(failures, report)
    return report


def _optimum(task: Task) -> Yardstick | None:
    """That of the task's finite-state model, if its states can be listed."""
    return None if why_too_large(task.scenario) else yardstick(task.scenario)
