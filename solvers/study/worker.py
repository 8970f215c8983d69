"""Each run gets a process of its own, on this machine or on a cluster's worker.

A training run has one thread. So a seed gives the same result wherever it runs, although Stable-Baselines3 seeds
global generators, and a crash takes no other run with it.
"""

from collections.abc import Callable
from functools import partial

from solvers.study.jobs import Finished, Job, run_agent
from solvers.study.own import call_with_users_code
from solvers.study.processes import call_in_process
from solvers.study.records import Point
from solvers.utils.user_code import RunError

__all__ = ["RunError", "run_in_process"]

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")


def run_in_process(job: Job, on_point: Callable[[Point], None], stopped: Callable[[], bool]) -> Finished:
    """Run a job to its end, unless `stopped` turns true first."""
    call = call_in_process if job.own is None else call_with_users_code
    return call(partial(run_agent, job), f"{job.agent}, seed {job.seed},", _ONE_THREAD, on_point, stopped)
