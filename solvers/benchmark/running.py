"""`run_benchmark`: a study under the protocol, and its ranking."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from massive_mimo_env.inputs.files import PathLike
from solvers.benchmark.files import files_of, write_files
from solvers.benchmark.protocol import Protocol
from solvers.benchmark.ranking import Ranking
from solvers.benchmark.suites import suite_and_protocol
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
    tasks: str | Sequence[str] | None = None,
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
        tasks: A part of the suite's tasks or families. The stored rows are cut to that part.
        seeds: Others than the protocol's put the agents outside it. The stored rows are cut to these too.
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
    tasks = protocol.tasks_named(suite, tasks)
    seeds = protocol.seeds if seeds is None else seeds
    part = replace(protocol, suites={suite: tasks})

    def written_ranking() -> Ranking:
        ranking = Ranking(suite, folder, protocol, tasks, seeds)
        write_files(ranking, folder)
        return ranking

    try:
        if agents or references:
            study = part.study(suite, agents, references, seeds, steps)
            run_study(study, folder, scheduler=scheduler, workers=workers, resume=resume)
        elif not Folder(folder).started:
            _start_without_methods(part.study(suite, [], "random", seeds, None), Folder(folder))
    except RunsFailedError:
        written_ranking()
        raise
    return written_ranking()


def _start_without_methods(study: Study, folder: Folder) -> None:
    """A new folder becomes a study of the tasks alone, so that a later command can add methods."""
    folder.require_room_for(("runs", *REPORT_FILES))
    folder.write_settings(settings_of(study) | {"references": []})
