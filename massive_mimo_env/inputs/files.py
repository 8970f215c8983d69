"""Reading TOML as people save it, and writing files atomically."""

import errno
import json
import math
import os
import re
import secrets
import tomllib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from massive_mimo_env.inputs import limits

PathLike = str | os.PathLike[str]

_WIDE_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_HINTS = (
    (r"=\s*[-+]?\d+,\d", "Write decimals with a point (0.9, not 0,9), and lists in square brackets."),
    (r"[“”‘’]", 'Use straight quotes ("), not typographic ones.'),
    (r"[−–]", "Use the plain minus sign (-)."),
    (r"=\s*[-+]?\.\d|\d\.\s*$", "Write a digit on both sides of the decimal point."),
    (r"=\s*[A-Za-z]", "Put text in double quotes; to leave a field unset, leave its line out."),
)


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Open a binary file that replaces `path` only once it is complete."""
    target = Path(os.path.realpath(path))
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name[:64]}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        if error.errno is None or error.filename not in (None, str(draft)):
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with suppress(OSError):  # a folder that cannot be written must not hide the first error
            draft.unlink()


def require_replaceable(path: PathLike, kind: str, is_of_kind: Callable[[bytes], object]) -> None:
    """Refuse to write over a file of another kind, since its name was then given by mistake.

    Args:
        path: The file that is about to be written.
        kind: What is written, such as "a saved policy".
        is_of_kind: Tells from the start of a file whether that file is of this kind too.
    """
    if Path(path).is_file():
        with Path(path).open("rb") as file:
            start = file.read(limits.TEXT_FILE_BYTES)
        if start and not is_of_kind(start):
            raise ValueError(f"{path} exists and is not {kind}, so it would be lost: use another name, or delete it.")


def explain(error: OSError) -> str:
    """The file, the cause and the fix."""
    fix = "Check the path"
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        fix = "Free some space"
    elif isinstance(error, PermissionError):  # on Windows, that includes a file which is open elsewhere
        fix = "If another program such as Excel has the file open, close it there. Otherwise check the permissions"
    return f"{error.filename}: {error.strerror}. {fix}." if error.filename else str(error)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_write(path) as file:
        file.write(text.encode())


def to_json(value: object, indent: int | None = None) -> str:
    """Valid JSON, which has no word for infinity. That stands as a number so large that readers take it as such."""
    text = json.dumps(value, indent=indent)
    return re.sub(r"""("(?:[^"\\]|\\.)*")|Infinity""", lambda found: found[1] or "1e999", text)


def read_toml(path: PathLike) -> dict[str, Any]:
    """Read a TOML file in any Unicode encoding, with any line ends and any code page in its comments."""
    with Path(path).open("rb") as file:
        data = file.read(limits.TEXT_FILE_BYTES + 1)
    if len(data) > limits.TEXT_FILE_BYTES:
        raise ValueError(
            f"{path} is larger than the limit of {limits.TEXT_FILE_BYTES // 2**20} MiB: "
            "check that it is the TOML file you meant."
        )
    text = _with_plain_spaces(decode(data))
    try:
        table = tomllib.loads(text)
    except RecursionError:
        raise ValueError(f"{path} nests its lists too deeply: no field needs more than three levels.") from None
    except ValueError as error:
        raise ValueError(f"{path}: {_explain(error, text)}") from None
    if not table:  # what a failed save leaves must not pass for the defaults
        raise ValueError(f"{path} holds no keys: save it again, or write at least one `key = value` line.")
    return table


def decode(data: bytes) -> str:
    """Text in any Unicode encoding, or else in Windows-1252, with plain line ends."""
    from charset_normalizer import from_bytes

    # The library judges how much like prose each reading is, and a table of numbers is never like prose. So we give it
    # few encodings to choose from, and no threshold. Only the wide encodings have zero bytes.
    match = from_bytes(data, cp_isolation=_WIDE_ENCODINGS if 0 in data else ["utf_8"], threshold=math.inf).best()
    text = data.decode(match.encoding if match else "cp1252", "replace").lstrip("\ufeff").rstrip("\x1a")
    return re.sub(r"\r+\n?", lambda ends: "\n" * (1 if ends[0][-1] == "\n" else len(ends[0])), text)


def _with_plain_spaces(text: str) -> str:
    # No-break spaces come with text pasted from a page; inside quotes they are the user's own.
    return re.sub(r"""("[^"\n]*"|'[^'\n]*')|[\xa0\u202f]""", lambda match: match[1] or " ", text)


def _explain(error: ValueError, text: str) -> str:
    lines = text.rstrip("\n").split("\n")
    place = re.search(r"at line (\d+)", str(error))
    number = min(int(place[1]), len(lines)) if place else len(lines)
    line = lines[number - 1].split("#")[0].strip()
    reason = re.sub(r" \(at .*\)$", "", str(error))
    hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line)), None)
    if hint is None or "overwrite" in reason:
        hint = "Give each key once, as `key = value`, and close every bracket and quote."
    return f"line {number}, {line[:80]!r}, is not valid TOML ({reason}). {hint}"
