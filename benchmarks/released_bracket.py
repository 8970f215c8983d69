"""Times `estimate_optimum` on a JSON file of scenario fields. The speed benchmark runs this on an earlier release."""

import json
import sys
from functools import partial
from pathlib import Path

from measuring import timed

import solvers
from massive_mimo_env import Scenario, Task


def timed_bracket(task: Task) -> tuple[float, solvers.BracketedOptimum]:
    small = Task(Scenario(load=4, max_delay_slots=4), "block")
    solvers.estimate_optimum(small, 100)  # loads the compiled kernels
    seconds, found = timed(partial(solvers.estimate_optimum, task))
    assert isinstance(found, solvers.BracketedOptimum)
    return seconds, found


if __name__ == "__main__":
    seconds, found = timed_bracket(Task(Scenario(**json.loads(Path(sys.argv[1]).read_text())), "block"))
    print(json.dumps({"source": solvers.__file__, "seconds": seconds, "ceiling": found.score_ceiling}))
