"""Running jobs on a Dask cluster, whose workers and scheduler may go at any time."""

import dataclasses
import logging
import pickle
import tempfile
import time
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from solvers.progress import track
from solvers.study import events
from solvers.study.jobs import Collect, Job, run_in_process
from solvers.study.user_errors import RunError

if TYPE_CHECKING:
    from distributed import Client, Future

_CONNECT_SECONDS = 10
_ROUNDS = 5  # Dask gives a run up at its fourth lost worker, in case it is what kills them


@contextmanager
def connected(address: str) -> Iterator["Client"]:
    """A client of the scheduler at `address`."""
    from distributed import Client

    with ExitStack() as undo:
        for logger in map(logging.getLogger, ("distributed.client", "distributed.batched")):
            undo.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL + 1)  # they report a lost scheduler by tracebacks
        try:
            client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ConnectionError(
                f"No Dask scheduler answers at {address!r} ({str(error).rstrip('.')}). "
                "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786."
            ) from None
        try:
            yield client
        finally:
            with suppress(OSError):
                client.close(timeout=_CONNECT_SECONDS)


def run(client: "Client", jobs: Sequence[Job], collect: Collect) -> None:
    """Run jobs on a cluster. It raises `ConnectionError` if the scheduler is lost."""
    from distributed import KilledWorker

    waiting: dict[Future, tuple[Job, int]] = {}

    def on_worker(job: bytes) -> bytes:
        # The scheduler unpickles each task. A nested function travels by value, so it needs nothing of ours.
        import importlib

        try:
            module = importlib.import_module("solvers.study.cluster")
        except ImportError as error:
            raise ImportError(f"Install this release of massive-mimo-env on every worker ({error}).") from None
        return module.serve(job)

    def submit(job: Job, rounds: int) -> None:
        waiting[client.submit(on_worker, pickle.dumps(job), key=f"{job.agent}-{uuid.uuid4().hex}")] = job, rounds

    def take(future: "Future") -> None:
        job, rounds = waiting.pop(future)
        try:
            # Whatever a task raised is its own failure. Only an error in fetching its outcome concerns the cluster.
            outcome = future.exception() if future.status == "error" else pickle.loads(future.result())
        except (CancelledError, OSError):
            raise _lost() from None
        except Exception as error:
            outcome = error
        future.release()
        if isinstance(outcome, KilledWorker) and rounds < _ROUNDS:
            submit(job, rounds + 1)
        else:
            collect(job, outcome)

    try:
        for job in jobs:
            submit(job, 1)
        with track("Waiting for the cluster") as bar:
            while waiting:
                if client.status != "running":
                    raise _lost()
                for future in [future for future in waiting if future.done()]:
                    take(future)
                with suppress(OSError, TimeoutError, AttributeError):
                    bar.update(detail=f"{len(client.sync(client.scheduler.ncores, callback_timeout=2))} workers")
                time.sleep(0.25)
    except KeyboardInterrupt:
        for future in [future for future in waiting if future.status == "finished"]:
            take(future)
        raise


def _lost() -> ConnectionError:
    return ConnectionError("The Dask scheduler was lost, or cancelled the runs: start it again.")


def serve(job: bytes) -> bytes:
    """Run a pickled job on a worker, and pickle its outcome."""
    from distributed import get_worker
    from distributed.worker import thread_state

    tasks = get_worker().state.tasks
    key = thread_state.key

    def cancelled() -> bool:
        # Dask cannot interrupt a task; it only marks it when the client has gone.
        return getattr(tasks.get(key), "state", None) == "cancelled"

    sent: Job = pickle.loads(job)
    with tempfile.TemporaryDirectory() as folder:  # no file system is shared, so event files go back with the row
        here = dataclasses.replace(sent, events=str(Path(folder, events.FOLDER)) if sent.events else None)
        try:
            finished = run_in_process(here, lambda _: None, cancelled)
        except RunError as error:
            return pickle.dumps(error)
        if isinstance(finished, RunError):
            return pickle.dumps(finished)
        for path in filter(Path.is_file, Path(folder).rglob("*")):
            finished.files[path.relative_to(folder).as_posix()] = path.read_bytes()
    return pickle.dumps(finished)
