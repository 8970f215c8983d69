"""The benchmark: one protocol, the stored rows of our methods under it, and a method's place among those."""

from solvers.benchmark.networks import live_task
from solvers.benchmark.protocol import BUDGET, SEEDS, SUITES, VERSION
from solvers.benchmark.ranking import Ranking
from solvers.benchmark.running import run_benchmark

__all__ = ["BUDGET", "SEEDS", "SUITES", "VERSION", "Ranking", "live_task", "run_benchmark"]
