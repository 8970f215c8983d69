"""Keeping a second command out of a study's folder, on any file system.

Where the file system has locks, the operating system frees one when its process ends. Some network file systems have
none. There the owner rewrites the lock file every second, and a file that has stopped changing is taken over.
"""

import errno
import os
import secrets
import socket
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

from solvers.utils.streams import mention

_HEARTBEAT_SECONDS = 1.0
_MISSED_HEARTBEATS = 8
_HELD = (errno.EAGAIN, errno.EWOULDBLOCK, errno.EACCES)


class FolderLock:
    """Holds a folder from now until `release`, or until this process ends.

    Raises:
        ValueError: Another command holds it.
    """

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._path = folder / ".lock"
        self._owner = f"process {os.getpid()} on {socket.gethostname()}\n{secrets.token_hex(8)}\n"
        self._released = threading.Event()
        self._heartbeat: threading.Thread | None = None
        self._descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            self._acquire()
        except BaseException:
            os.close(self._descriptor)
            raise

    def release(self) -> None:
        """Let the next command in."""
        self._released.set()
        if self._heartbeat is not None:
            self._heartbeat.join()
        with suppress(OSError):
            os.ftruncate(self._descriptor, 0)
        os.close(self._descriptor)

    def _acquire(self) -> None:
        try:
            _lock_file(self._descriptor)
        except OSError as error:
            if error.errno in _HELD:
                raise self._taken() from None
            self._acquire_without_locks()
        else:
            with suppress(OSError):
                os.ftruncate(self._descriptor, 0)
                os.write(self._descriptor, self._owner.encode())

    def _acquire_without_locks(self) -> None:
        mention(f"Notice: the file system of {self._path.parent} has no locks, so start no other study there.")
        if before := self._read():
            for _ in range(_MISSED_HEARTBEATS):
                time.sleep(_HEARTBEAT_SECONDS)
                if self._read() not in (before, ""):
                    raise self._taken()
        self._write(beat=0)
        time.sleep(_HEARTBEAT_SECONDS / 4)  # of two commands that start together, the last to write goes on
        if not self._read().startswith(self._owner):
            raise self._taken()
        self._heartbeat = threading.Thread(target=self._keep_beating, daemon=True)
        self._heartbeat.start()

    def _keep_beating(self) -> None:
        beat = 0
        while not self._released.wait(_HEARTBEAT_SECONDS):
            beat += 1
            with suppress(OSError):
                self._write(beat)

    def _read(self) -> str:
        """Opening the file anew makes a network file system fetch its present content."""
        with suppress(OSError):
            return self._path.read_text(errors="replace")
        return ""

    def _write(self, beat: int) -> None:
        with self._path.open("r+b") as file:
            file.write(f"{self._owner}{beat}\n".encode())

    def _taken(self) -> ValueError:
        owner = self._read().partition("\n")[0] or "another process"
        return ValueError(
            f"Another study is running in {self._path.parent}: {owner} holds {self._path}. "
            "Wait for it to end, or choose another --out."
        )


def _lock_file(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
