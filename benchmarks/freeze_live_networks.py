"""Draw the live suite's test networks, and write what the package stores of them.

    python benchmarks/freeze_live_networks.py FOLDER

FOLDER gets the contents of `solvers/optimum/live_networks`. A released version of the suite keeps its values, so
run this with that folder's `networks.json` emptied to `{}`, and only for a new version.
"""

import argparse
import json
from pathlib import Path

from freeze_bracket import frozen_bracket, stored_arrays

from massive_mimo_env import Scenario, Task
from massive_mimo_env.inputs.files import write_text
from solvers.benchmark.networks import FAMILIES, drawn_task, network_name
from solvers.optimum.dispatch import required_score_reference
from solvers.optimum.per_slot.optimum import SlotPolicy
from solvers.policies.table import TablePolicy

_TEST_NETWORKS = 5
_EFFORT = 1.5  # times the default length of a reference policy's fit
_MEASURING_EFFORT = 3.0
_BOUND_SLOTS = 8000  # the fewest for the tighter bound, on whole paths


def entry_of(task: Task, table_path: Path) -> dict[str, object]:
    """A network's entry. An optimum that is a table goes into a file of its own."""
    fields = {name: value for name, value in task.scenario.to_dict().items() if value != getattr(Scenario, name)}
    entry: dict[str, object] = {"fields": fields, "channel": task.channel}
    if task.traffic.has_queues and not task.binned:
        bracket = frozen_bracket(task, _EFFORT, _MEASURING_EFFORT, _BOUND_SLOTS)
        assert not bracket.why_off_limits(task.scenario)
        span = round(bracket.reference.value, 5) - round(bracket.constant.value, 5)
        scale = {"multipliers": bracket.fit.multipliers.tolist(), "span": span, "ceiling": bracket.ceiling}
        return entry | scale | {"bracket": stored_arrays(bracket)}
    reference = required_score_reference(task)
    policy = reference.policy()
    if isinstance(policy, TablePolicy):
        policy.save(table_path)
    if isinstance(policy, SlotPolicy):
        entry["max_boxes"] = policy.max_boxes
    return entry | {"multipliers": reference.multipliers.tolist(), "span": reference.span, "ceiling": reference.ceiling}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    lines = []
    for family in FAMILIES:
        for number in range(_TEST_NETWORKS):
            name = network_name(family, number)
            entry = entry_of(drawn_task(family, number), folder / f"{name}.npz")
            lines.append(f"{json.dumps(name)}:{json.dumps(entry, separators=(',', ':'))}")
            write_text(folder / "networks.json", "{\n" + ",\n".join(lines) + "\n}\n")
            print(name, "span", entry["span"], "ceiling", entry["ceiling"], flush=True)


if __name__ == "__main__":
    main()
