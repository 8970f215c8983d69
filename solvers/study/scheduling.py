"""Where jobs run: on this machine's cores, or on a Dask cluster."""

import os
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from solvers.basics.errors import require_extra
from solvers.basics.progress import track
from solvers.study.jobs import Finished, Job
from solvers.study.records import Point
from solvers.study.worker import RunError, run_in_process

Collect = Callable[[Job, Finished | Exception], None]
"""Takes each job's outcome as soon as there is one. Any thread may call it."""
Schedule = Callable[[Sequence[Job], Collect], None]

_CONNECT_SECONDS = 10


def local_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def scheduler(address: str | None, workers: int) -> Iterator[Schedule]:
    """Run jobs on the Dask scheduler at `address` or, without one, `workers` at a time here."""
    if address is None:
        yield partial(_run_locally, workers)
        return
    require_extra("distributed", "cluster", "--scheduler")
    from distributed import Client

    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(
            f"No Dask scheduler answers at {address!r} ({str(error).rstrip('.')}). "
            "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786."
        ) from None
    with client:
        yield partial(_run_on_cluster, client)


def _run_locally(workers: int, jobs: Sequence[Job], collect: Collect) -> None:
    stop = threading.Event()

    def run(job: Job) -> None:
        with track(f"{job.agent}, seed {job.seed}", job.recipe.steps) as bar:

            def show(point: Point) -> None:
                score = "" if point.score is None else f", score {point.score:.3f}"
                bar.update(point.steps - bar.done, f"EE {point.energy_efficiency:.4f}{score}")

            try:
                collect(job, run_in_process(job, show, stop.is_set))
            except RunError as error:
                # Ctrl-C reaches the child too, and perhaps first. That is no failure of the run.
                if not stop.wait(0.2):
                    collect(job, error)

    pool = ThreadPoolExecutor(workers)
    try:
        list(pool.map(run, jobs))
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


def _run_on_cluster(client: Any, jobs: Sequence[Job], collect: Collect) -> None:
    from distributed import as_completed

    name = uuid.uuid4().hex
    waiting = {client.submit(_on_worker, job, key=f"{job.agent}-{name}{index}"): job for index, job in enumerate(jobs)}

    def take(future: Any) -> None:
        try:
            outcome = future.result()
        except Exception as error:  # the run's own, or Dask's for a lost worker or scheduler
            outcome = error
        collect(waiting[future], outcome)
        del waiting[future]
        future.release()

    try:
        with track("Waiting for the cluster") as bar:
            pending = as_completed(list(waiting), loop=client.loop)
            while waiting:
                if pending.has_ready():
                    take(next(pending))
                    continue
                with suppress(OSError):
                    bar.update(detail=f"{len(client.nthreads())} workers")
                time.sleep(0.25)
    finally:
        for future in [future for future in waiting if future.status == "finished"]:
            take(future)


def _on_worker(job: Job) -> Finished:
    from distributed import get_worker
    from distributed.worker import thread_state

    tasks, key = get_worker().state.tasks, thread_state.key
    # Dask cannot interrupt a task; it only marks it when the client has gone.
    return run_in_process(job, lambda _: None, lambda: getattr(tasks.get(key), "state", None) == "cancelled")
