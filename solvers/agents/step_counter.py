"""`StepCounter`: counts the env steps of one run, in every process that it starts."""

import mmap
import os
import tempfile
import threading
from pathlib import Path

_BYTES = 8


class StepCounter:
    """Call it with a number of steps. It can be copied, pickled and forked, and all its copies add to one `total`.

    Each thread of each copy counts in a small mapped file of its own. So no lock is needed, and a worker that is killed
    loses nothing.

    Args:
        folder: For those files. Without one, or once it has gone, a copy counts for itself alone.
        name: What is counted. Counters with different names can share a folder.
    """

    def __init__(self, folder: Path | None, name: str = "steps") -> None:
        self._folder = folder
        self._name = name
        self._counts: dict[tuple[int, int], memoryview] = {}

    def __reduce__(self) -> tuple[type, tuple[Path | None, str]]:
        return StepCounter, (self._folder, self._name)

    def __deepcopy__(self, _: object) -> "StepCounter":
        return self  # a planner may copy an env very many times

    def __call__(self, steps: int) -> None:
        """Count so many steps."""
        owner = (os.getpid(), threading.get_ident())
        if owner not in self._counts:
            self._counts[owner] = self._new_count()
        self._counts[owner][0] += steps

    def _new_count(self) -> memoryview:
        if self._folder is None or not self._folder.is_dir():
            return memoryview(bytearray(_BYTES)).cast("q")
        with tempfile.NamedTemporaryFile(dir=self._folder, prefix=f"{self._name}-", delete=False) as file:
            file.truncate(_BYTES)
            return memoryview(mmap.mmap(file.fileno(), _BYTES)).cast("q")

    @property
    def total(self) -> int:
        """The steps so far."""
        if self._folder is None or not self._folder.is_dir():
            return sum(count[0] for count in self._counts.values())
        return sum(sum(memoryview(path.read_bytes()).cast("q")) for path in self._folder.glob(f"{self._name}-*"))
