"""`run_benchmark`: a study under the protocol, and its ranking."""

from collections.abc import Sequence
from pathlib import Path

from massive_mimo_env.inputs.files import PathLike
from solvers.benchmark import protocol
from solvers.benchmark.files import FILES, write_files
from solvers.benchmark.ranking import Ranking
from solvers.study import RunsFailedError, Study, run_study
from solvers.study.folder import Folder
from solvers.study.settings import Methods


def run_benchmark(
    agents: Methods,
    out: PathLike,
    suite: str = "small",
    *,
    references: Methods = (),
    seeds: int | Sequence[int] = protocol.SEEDS,
    steps: int | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
) -> Ranking:
    """Run some methods under the protocol, and set them beside the stored rows. It resumes, as a study does.

    Args:
        agents: As for `Study`.
        out: The folder for the study, and for the ranking's tables and pictures.
        suite: A key of `SUITES`.
        references: Policies that need no training, as for `Study`.
        seeds: Others than the protocol's put the agents outside it.
        steps: Another budget than the protocol's, which does the same.
        scheduler: As for `run_study`.
        workers: As for `run_study`.

    Returns:
        The ranking of all methods that the folder holds.

    Raises:
        RunsFailedError: Some runs failed. The files have been written for the others.
        ValueError: An argument is not valid, or the folder holds something else.
    """
    if steps == protocol.BUDGET:
        steps = None
    study = Study(protocol.tasks_of(suite), agents, seeds, steps, references, max_steps=steps or protocol.BUDGET)
    folder = Path(out)
    for name in () if Folder(folder).started else FILES:
        if (folder / name).exists():
            raise ValueError(
                f"{folder} is not a study's folder, and its {name} would be overwritten: choose another --out."
            )
    try:
        run_study(study, folder, scheduler=scheduler, workers=workers)
    except RunsFailedError:
        write_files(Ranking(suite, folder), folder)
        raise
    ranking = Ranking(suite, folder)
    write_files(ranking, folder)
    return ranking
