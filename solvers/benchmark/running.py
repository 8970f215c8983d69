"""`run_benchmark`: a study under the protocol, and its ranking."""

from collections.abc import Sequence
from pathlib import Path

from massive_mimo_env.inputs.files import PathLike
from solvers.benchmark import protocol
from solvers.benchmark.files import FILES, write_files
from solvers.benchmark.ranking import Ranking
from solvers.study import RunsFailedError, Study, run_study
from solvers.study.folder import REPORT_FILES, Folder
from solvers.study.plan import settings_of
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
        agents: As for `Study`. With no agents and no references, the files hold the ranking as it stands.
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
    folder = Path(out)
    Folder(folder).require_room_for(FILES)
    if not agents and not references:
        return _write_stored_ranking(suite, folder)
    study = Study(protocol.tasks_of(suite), agents, seeds, steps, references, max_steps=steps or protocol.BUDGET)
    try:
        run_study(study, folder, scheduler=scheduler, workers=workers)
    except RunsFailedError:
        write_files(Ranking(suite, folder), folder)
        raise
    ranking = Ranking(suite, folder)
    write_files(ranking, folder)
    return ranking


def _write_stored_ranking(suite: str, path: Path) -> Ranking:
    """A new folder becomes a study without methods, so that a later command can add some."""
    folder = Folder(path)
    if not folder.started:
        tasks_alone = settings_of(Study(protocol.tasks_of(suite), [], references="random"))
        tasks_alone["references"] = []
        folder.require_room_for(("runs", *REPORT_FILES))
        folder.write_settings(tasks_alone)
    ranking = Ranking(suite, path)
    write_files(ranking, path)
    return ranking
