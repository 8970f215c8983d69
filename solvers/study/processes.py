"""Doing some work in a new Python process, which ends with all its own children if it fails or is stopped.

The parent sends a pickled function. The child answers with any reports of progress, and then with the result or the
failure. In between it sends a pulse, and ends as soon as no one reads that.

`multiprocessing` cannot do this: it runs the user's script again in the child, a Dask worker may not have children
of that kind, and the thread limits must be set before NumPy is imported. `loky` has the second of those limits too, and
its workers outlive a command that is killed.
"""

import os
import pickle
import secrets
import signal
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeVar

import psutil

from solvers.streams import mention
from solvers.study.user_errors import RunError, user_traceback

EXIT_SECONDS = 30
"""How long a process may take to end by itself once its work is done, as for the exit handlers of a tracker."""
_INTERRUPT_SECONDS = 3  # the same, after Ctrl-C
_POLL_SECONDS = 0.05
_PULSE_SECONDS = 0.25
_LOG_LINES = 1000
_MARK_VARIABLE = "MASSIVE_MIMO_PROCESS"  # its children inherit it, so they can be found once it has gone
_SCRATCH_VARIABLE = "MASSIVE_MIMO_SCRATCH"
# In a group of its own, a child does not get the terminal's Ctrl-C, which would pass for a failure.
_OWN_GROUP: dict[str, Any] = {"creationflags": 0x200} if sys.platform == "win32" else {"process_group": 0}

_Result = TypeVar("_Result")
Report = Callable[[Any], None]


class _Progress(NamedTuple):
    value: object


class _Done(NamedTuple):
    result: Any


class _Failed(NamedTuple):
    traceback: str
    in_users_code: bool


def call_in_process(
    work: Callable[[Report], _Result],
    title: str,
    variables: Mapping[str, str] | None = None,
    on_report: Report = lambda _: None,
    stopped: Callable[[], bool] = lambda: False,
) -> _Result:
    """Call a function in a new process, and return its result.

    Args:
        work: A picklable function. Its one argument is a function that passes a value on to `on_report`.
        title: What a notice calls the work.
        variables: Environment variables to add.
        on_report: A function that takes those values. Another thread calls it.
        stopped: Once this turns true, the process is ended.

    Raises:
        RunError: The work raised an error, or its process died or was stopped.
    """
    with tempfile.TemporaryDirectory(prefix="massive-mimo-", ignore_cleanup_errors=True) as scratch:
        child = _Child({**(variables or {}), _SCRATCH_VARIABLE: str(Path(scratch).resolve())}, on_report)
        try:
            child.give(work)
            child.wait(lambda: stopped() or child.outcome is not None)
            if not child.wait(stopped, EXIT_SECONDS) and not stopped():
                mention(f"Notice: {title} had not exited {EXIT_SECONDS} s after its work, so its processes are ended.")
        finally:
            child.finish()
    if isinstance(child.outcome, _Done):
        return child.outcome.result
    raise child.error()


def scratch_folder() -> Path | None:
    """In a process of `call_in_process`: a temporary folder that lasts as long as the process. Elsewhere, `None`."""
    return Path(os.environ[_SCRATCH_VARIABLE]) if _SCRATCH_VARIABLE in os.environ else None


class _Child:
    """A process, as its parent sees it."""

    def __init__(self, variables: Mapping[str, str], on_report: Report) -> None:
        self._mark = secrets.token_hex(8)
        ours = {
            _MARK_VARIABLE: self._mark,
            "MASSIVE_MIMO_NO_PROGRESS": "1",
            "PYTHONIOENCODING": "utf-8:backslashreplace",
            "PYTHONHASHSEED": os.environ.get("PYTHONHASHSEED", "0"),  # the order of a set repeats too
        }
        # -P keeps the working folder off the path, where a user's own solvers.py may lie.
        command = [sys.executable, "-P", "-c", f"__import__('{__name__}', fromlist=['_serve'])._serve()"]
        pipe = subprocess.PIPE
        self._process: Any = subprocess.Popen(
            command, stdin=pipe, stdout=pipe, stderr=pipe, env={**os.environ, **variables, **ours}, **_OWN_GROUP
        )
        self._log: deque[bytes] = deque(maxlen=_LOG_LINES)
        self.outcome: _Done | _Failed | None = None
        # The process's own children share its pipes, and may keep them open. So only threads wait on those.
        self._readers = [
            threading.Thread(target=self._read_answers, args=[on_report], daemon=True),
            threading.Thread(target=self._read_log, daemon=True),
        ]
        for reader in self._readers:
            reader.start()

    def give(self, work: object) -> None:
        with suppress(OSError), self._process.stdin:  # it has died already, and its log says why
            pickle.dump(work, self._process.stdin)

    def _read_answers(self, on_report: Report) -> None:
        with self._process.stdout, suppress(EOFError, OSError, pickle.UnpicklingError):
            while True:
                message = pickle.load(self._process.stdout)
                if isinstance(message, _Progress):
                    on_report(message.value)
                elif message is not None:
                    self.outcome = message

    def _read_log(self) -> None:
        with self._process.stderr:
            for line in self._process.stderr:
                self._log.append(line)

    def wait(self, give_up: Callable[[], bool], seconds: float = float("inf")) -> bool:
        """Whether the process has exited, after waiting for that."""
        deadline = time.monotonic() + seconds
        while self._process.poll() is None and not give_up() and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
        return self._process.poll() is not None

    def finish(self) -> None:
        """Unless it has done its work and exited, end it and all that it has started."""
        try:
            if self._process.poll() is None and self.outcome is None:
                with suppress(OSError):
                    _interrupt_group(self._process.pid)
                self.wait(lambda: False, _INTERRUPT_SECONDS)
        finally:
            if self._process.poll() != 0:
                _kill_tree(self._process.pid, self._mark)
            self._process.wait()
        self._readers[0].join(0 if self.outcome else 5)
        if not isinstance(self.outcome, _Done):
            _kill_tree(self._process.pid, self._mark)
            self._readers[1].join(5)

    def error(self) -> RunError:
        log = b"".join(list(self._log)).decode(errors="replace").replace("\r\n", "\n").rstrip()
        if isinstance(self.outcome, _Failed):
            trace = self.outcome.traceback
            return RunError(f"{log}\n{trace}".lstrip(), trace if self.outcome.in_users_code else None)
        code = self._process.returncode
        return RunError(log if code == 1 and log else f"{log}\nIts process ended with code {code}.".lstrip())


def _interrupt_group(leader: int) -> None:
    if sys.platform == "win32":  # a group of its own ignores Ctrl-C there, and takes only Ctrl-Break
        os.kill(leader, signal.CTRL_BREAK_EVENT)
    else:
        os.killpg(leader, signal.SIGINT)


def _kill_tree(leader: int, mark: str) -> None:
    """Kill the process that leads a group, and all that it has started, even if they have left the group."""
    marked = []
    for process in psutil.process_iter():
        with suppress(psutil.Error, OSError):
            if process.environ().get(_MARK_VARIABLE) == mark:
                marked += [process, *process.children(recursive=True)]
    for process in marked:
        if process.pid != os.getpid():
            with suppress(psutil.Error):
                process.kill()
    if sys.platform != "win32":
        with suppress(OSError):
            os.killpg(leader, signal.SIGKILL)


def _serve() -> None:
    answers: IO[bytes] = os.fdopen(os.dup(1), "wb")
    lock = threading.Lock()
    own_pid = os.getpid()
    mark = os.environ[_MARK_VARIABLE]
    os.dup2(2, 1)  # whatever a library prints goes to the log
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs would ignore it
    if sys.platform == "win32":
        signal.signal(signal.SIGBREAK, signal.default_int_handler)

    def send(message: _Progress | _Done | _Failed | None) -> None:
        if os.getpid() != own_pid:  # a forked copy would garble the answers
            return
        try:
            with lock:
                answers.write(pickle.dumps(message))
                answers.flush()
        except OSError:  # the parent has gone
            _kill_tree(own_pid, mark)
            os._exit(1)

    def beat() -> None:
        # Waiting on standard input instead can hang the import of native modules on Windows.
        while True:
            send(None)
            time.sleep(_PULSE_SECONDS)

    threading.Thread(target=beat, daemon=True).start()
    try:
        work = pickle.load(sys.stdin.buffer)
        send(_Done(work(lambda value: send(_Progress(value)))))
    except (Exception, SystemExit) as error:
        trace = user_traceback(error)
        send(_Failed(trace or traceback.format_exc().rstrip(), in_users_code=trace is not None))
        raise SystemExit(1) from None
