"""TensorBoard's event files for a run's learning curve. Stable-Baselines3 writes those of its training itself."""

import time
from pathlib import Path

from solvers.reports.records import Point
from solvers.scoring.metrics import METRICS

FOLDER = "tensorboard"
"""Within a run's folder."""


def log_point(folder: Path, point: Point) -> None:
    """Add the metrics of one point, as `evaluation/score` and so on. The folder holds one file for all points."""
    from tensorboard.compat.proto.event_pb2 import Event
    from tensorboard.compat.proto.summary_pb2 import Summary
    from tensorboard.summary.writer.record_writer import RecordWriter

    metrics = {name: point.value(name) for name in METRICS}
    metrics |= {f"multiplier_{cost}": value for cost, value in enumerate(point.multipliers or ())}
    values = [
        Summary.Value(tag=f"evaluation/{name}", simple_value=value)
        for name, value in metrics.items()
        if value is not None
    ]
    path = folder / "evaluation" / "events.out.tfevents.0"
    events = [Event(wall_time=time.time(), step=point.steps, summary=Summary(value=values))]
    if not path.exists():
        events.insert(0, Event(wall_time=time.time(), file_version="brain.Event:2"))
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("ab") as file:
        for each in events:
            RecordWriter(file).write(each.SerializeToString())
