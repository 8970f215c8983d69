"""Where jobs run: on this machine's cores, or on a Dask cluster."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import partial

from solvers.errors import require_extra
from solvers.progress import track
from solvers.reports.records import Point
from solvers.study import cluster
from solvers.study.jobs import Collect, Job, run_in_process
from solvers.study.user_errors import RunError

_WAIT_SECONDS = 0.2

Schedule = Callable[[Sequence[Job], Collect], None]


@contextmanager
def scheduler(address: str | None, workers: int) -> Iterator[Schedule]:
    """Run jobs on the Dask scheduler at `address` or, without one, `workers` at a time here."""
    if address is None:
        yield partial(_run_locally, workers)
        return
    require_extra("distributed", "cluster", "--scheduler")
    with cluster.connected(address) as client:
        yield partial(cluster.run, client)


def _run_locally(workers: int, jobs: Sequence[Job], collect: Collect) -> None:
    stop = threading.Event()

    def run(job: Job) -> None:
        with track(f"{job.agent}, seed {job.seed}", job.steps) as bar:

            def show(point: Point) -> None:
                score = "" if point.score is None else f", score {point.score:.3f}"
                detail = f"{job.task.objective.short_name} {point.objective_value:.4f}{score}"
                bar.update(point.steps - bar.done, detail if point.objective_value else job.task_name)

            try:
                collect(job, run_in_process(job, show, stop.is_set))
            except (RunError, OSError) as error:  # the second, where no process can be started
                if not stop.is_set():
                    collect(job, error)

    pool = ThreadPoolExecutor(workers)
    try:
        for future in [pool.submit(run, job) for job in jobs]:
            while not future.done():  # a wait without a limit can sleep through Ctrl-C
                wait([future], timeout=_WAIT_SECONDS)
            future.result()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
