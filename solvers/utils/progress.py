"""Progress of long work, on standard error: bars in a terminal, an occasional line elsewhere.

Work that ends within a second shows nothing. MASSIVE_MIMO_NO_PROGRESS=1 silences it all.
"""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TextColumn, TimeElapsedColumn

from solvers.utils import streams

_FIRST_BAR_SECONDS = 1.0
_LINE_SECONDS = 10.0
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
            if time.monotonic() - _display.began > _FIRST_BAR_SECONDS:
                with suppress(*_BROKEN):
                    _display.refresh()

    def line(self) -> str:
        """The bar as plain text."""
        share = f"{self.done / self.total:.0%}" if self.total else ""
        return " ".join(part for part in (self.title, share, self.detail) if part)


class _Display:
    """All open bars share one live display, since a terminal has room for only one."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.bars: list[Bar] = []
        self.began = self.printed = 0.0
        self.live: Progress | None = None

    def open(self, bar: Bar) -> None:
        if not self.bars:
            self.began = self.printed = bar.began
        self.bars.append(bar)

    def refresh(self) -> None:
        if os.environ.get("MASSIVE_MIMO_NO_PROGRESS", "0") not in ("", "0") or not self.bars:
            return
        now = time.monotonic()
        if not streams.is_terminal(sys.stderr):
            if now - self.printed > _LINE_SECONDS:
                self.printed = now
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
        if self.live is not None and bar.task is not None:
            self.live.remove_task(bar.task)
        if self.live is not None and not self.bars:
            live = self.live
            self.live = None
            live.stop()


_display = _Display()


@contextmanager
def track(title: str, total: float | None = None) -> Iterator[Bar]:
    """Show `title` while the block runs, with a percentage if the `total` is known."""
    bar = Bar(title, total)
    with _display.lock:
        _display.open(bar)
    try:
        yield bar
    finally:
        with _display.lock, suppress(*_BROKEN):
            _display.close(bar)
