"""Progress of long work, on standard error: bars in a terminal, and elsewhere at most a line in ten seconds.

Work that ends within a second shows nothing. A thread keeps the display alive while the work itself is silent, and
Numba's compiling gets a bar of its own. MASSIVE_MIMO_NO_PROGRESS=1 silences it all.
"""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from numba.core import event
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TextColumn, TimeElapsedColumn

from solvers import streams

_FIRST_BAR_SECONDS = 1.0
_LINE_SECONDS = 10.0
_TICK_SECONDS = 0.2
_BROKEN = (OSError, ValueError)  # from a terminal that has gone


class Bar:
    """One piece of work. Any thread may update it."""

    def __init__(self, title: str, total: float | None) -> None:
        self.title = title
        self.total = total
        self.done = 0.0
        self.detail = ""
        self.began = time.monotonic()
        self.task: TaskID | None = None

    def update(self, advance: float = 0, detail: str | None = None) -> None:
        """Count `advance` more units of work as done, and show `detail` beside the bar."""
        with _display.lock:
            self.done += advance
            self.detail = self.detail if detail is None else detail
            _display.refresh_if_due()

    def line(self) -> str:
        """The bar as plain text."""
        share = f"{self.done / self.total:.0%}" if self.total else ""
        return " ".join(part for part in (self.title, share, self.detail) if part)


def _is_silenced() -> bool:
    return os.environ.get("MASSIVE_MIMO_NO_PROGRESS", "0") not in ("", "0")


class _Display:
    """All open bars share one live display, since a terminal has room for only one."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.bars: list[Bar] = []
        self.began = 0.0
        self.next_line = 0.0
        self.idle = threading.Event()
        self.live: Progress | None = None

    def open(self, bar: Bar) -> None:
        if not self.bars:
            self.began = bar.began
            self.idle = threading.Event()
            if not _is_silenced():
                with suppress(RuntimeError):  # no thread can be started
                    threading.Thread(target=self._tick, args=[self.idle], daemon=True).start()
        self.bars.append(bar)

    def _tick(self, idle: threading.Event) -> None:
        while not idle.wait(_TICK_SECONDS):
            with self.lock:
                self.refresh_if_due()

    def refresh_if_due(self) -> None:
        if self.bars and time.monotonic() - self.began > _FIRST_BAR_SECONDS and not _is_silenced():
            with suppress(*_BROKEN):
                self.refresh()

    def refresh(self) -> None:
        now = time.monotonic()
        if not streams.is_terminal(sys.stderr):
            if now >= self.next_line:
                self.next_line = now + _LINE_SECONDS
                streams.mention(f"[{now - self.began:.0f} s] " + "; ".join(bar.line() for bar in self.bars))
            return
        if self.live is None:
            self.live = Progress(
                TextColumn("{task.description}", markup=False),
                BarColumn(bar_width=24),
                TaskProgressColumn(),
                TimeElapsedColumn(),
                TextColumn("{task.fields[detail]}", markup=False),
                console=Console(stderr=True),
                transient=True,
                redirect_stdout=False,
            )
            self.live.start()
        for bar in self.bars:
            if bar.task is None and now - bar.began > _FIRST_BAR_SECONDS / 4:
                bar.task = self.live.add_task(bar.title, total=bar.total, detail="")
            if bar.task is not None:
                self.live.update(bar.task, completed=bar.done, detail=bar.detail)

    def close(self, bar: Bar) -> None:
        self.bars.remove(bar)
        if not self.bars:
            self.idle.set()
        if self.live is not None and bar.task is not None:
            self.live.remove_task(bar.task)
        if self.live is not None and not self.bars:
            live = self.live
            self.live = None
            live.stop()


_display = _Display()


@contextmanager
def track(title: str, total: float | None = None, waited: float = 0.0) -> Iterator[Bar]:
    """Show `title` while the block runs, with a percentage if the `total` is known.

    The user may have `waited` some seconds already, which then count towards the first second.
    """
    bar = Bar(title, total)
    bar.began -= waited
    with _display.lock:
        _display.open(bar)
    try:
        yield bar
    finally:
        with _display.lock, suppress(*_BROKEN):
            _display.close(bar)


class _CompileListener(event.Listener):
    """Shows a bar while Numba compiles a function of ours. Numba holds a lock then, so one thread calls at a time."""

    def __init__(self) -> None:
        self._open: list[ExitStack] = []

    def on_start(self, compiling: event.Event) -> None:
        stack = ExitStack()
        package = compiling.data["dispatcher"].py_func.__module__ or ""
        if not self._open and package.startswith(("solvers.", "massive_mimo_env.")):
            stack.enter_context(track("Compiling, for this first run only"))
        self._open.append(stack)

    def on_end(self, _: event.Event) -> None:
        if self._open:
            self._open.pop().close()


event.register("numba:compile", _CompileListener())
