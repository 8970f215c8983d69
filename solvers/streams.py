"""Standard output and error, which may be closed, full or unread. No work ends or waits for a message."""

import errno
import os
import re
import select
import sys
from contextlib import suppress
from typing import TextIO

_NO_READER = (errno.EPIPE, errno.EINVAL, errno.EBADF, errno.EIO)  # Windows reports a broken pipe as EINVAL


def printable(text: str) -> str:
    """Without control characters, and in what the terminal's encoding can show."""
    encoding = getattr(sys.stdout, "encoding", None) or "ascii"
    return re.sub(r"[\0-\t\v-\x1f\x7f-\x9f]", "?", text).encode(encoding, "replace").decode(encoding)


def is_terminal(stream: TextIO | None) -> bool:
    """Whether a stream is open, and leads to a terminal."""
    return stream is not None and not stream.closed and stream.isatty()


def write_output(text: str) -> None:
    """Write to standard output. A reader that has left is no fault, but a full disk is, since a result is lost."""
    error = _write(sys.stdout, text)
    if error is not None and error.errno not in _NO_READER:
        raise OSError(error.errno, error.strerror, "standard output")


def say(text: str) -> None:
    """A line of results."""
    write_output(printable(text) + "\n")


def complain(text: str) -> None:
    """A line on standard error."""
    _write(sys.stderr, printable(text) + "\n")


def mention(text: str) -> None:
    """As `complain`, for work in progress: the line is dropped if it would have to wait for its reader."""
    with suppress(OSError, ValueError, TypeError, AttributeError):  # not a file, or on Windows
        if not select.select([], [sys.stderr], [], 0)[1]:
            return
    complain(text)


def _write(stream: TextIO | None, text: str) -> OSError | None:
    if stream is None or stream.closed:
        return None
    try:
        stream.write(text)
        stream.flush()
    except OSError as error:
        # What it still holds would fail again as Python exits, and change the exit code.
        with suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:  # noqa: PTH123
            os.dup2(nowhere.fileno(), stream.fileno())
        return error
    return None
