"""`run_benchmark`: a study under the protocol, and its ranking."""

from collections.abc import Sequence
from pathlib import Path

from massive_mimo_env.inputs.files import PathLike
from solvers.benchmark.files import files_of, write_files
from solvers.benchmark.protocol import Protocol
from solvers.benchmark.ranking import Ranking
from solvers.benchmark.suites import suite_and_protocol
from solvers.study import RunsFailedError, run_study
from solvers.study.folder import REPORT_FILES, Folder
from solvers.study.plan import settings_of
from solvers.study.settings import Methods


def run_benchmark(
    agents: Methods,
    out: PathLike,
    suite: str = "small",
    *,
    references: Methods = (),
    seeds: int | Sequence[int] | None = None,
    steps: int | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    protocol: Protocol | None = None,
    resume: bool = False,
) -> Ranking:
    """Run some methods under the protocol, and set them beside the stored rows.

    Args:
        agents: As for `Study`. With no agents and no references, the files hold the ranking as it stands.
        out: The folder for the study, and for the ranking's tables and pictures.
        suite: A key of `SUITES`, or "live".
        references: Policies that need no training, as for `Study`.
        seeds: Others than the protocol's put the agents outside it.
        steps: Another budget than the protocol's, which does the same.
        scheduler: As for `run_study`.
        workers: As for `run_study`.
        protocol: The rules. By default, those of ours that have such a suite.
        resume: As for `run_study`.

    Returns:
        The ranking of all methods that the folder holds.

    Raises:
        RunsFailedError: Some runs failed. The files have been written for the others.
        ValueError: An argument is not valid, or the folder holds something else.
    """
    suite, protocol = suite_and_protocol(suite, protocol)
    if steps == protocol.budget:
        steps = None
    folder = Path(out)
    Folder(folder).require_room_for(files_of(protocol))
    if not agents and not references:
        return _write_stored_ranking(suite, protocol, folder)
    study = protocol.study(suite, agents, references, protocol.seeds if seeds is None else seeds, steps)
    try:
        run_study(study, folder, scheduler=scheduler, workers=workers, resume=resume)
    except RunsFailedError:
        write_files(Ranking(suite, folder, protocol), folder)
        raise
    ranking = Ranking(suite, folder, protocol)
    write_files(ranking, folder)
    return ranking


def _write_stored_ranking(suite: str, protocol: Protocol, path: Path) -> Ranking:
    """A new folder becomes a study without methods, so that a later command can add some."""
    folder = Folder(path)
    if not folder.started:
        tasks_alone = settings_of(protocol.study(suite, [], "random", protocol.seeds, None))
        tasks_alone["references"] = []
        folder.require_room_for(("runs", *REPORT_FILES))
        folder.write_settings(tasks_alone)
    ranking = Ranking(suite, path, protocol)
    write_files(ranking, path)
    return ranking
