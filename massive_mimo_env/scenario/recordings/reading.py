"""Reading a recording from a file of NumPy or MATLAB. Its user names each array, and states its axes."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from massive_mimo_env.inputs import checks, files, limits
from massive_mimo_env.scenario.array_files import ArrayFormat, damage, format_of, why_not_read
from massive_mimo_env.scenario.recordings.gains import Names, RecordedGains, log_gains_of, require_size
from massive_mimo_env.scenario.variables import Shapes, name_in

_AXES = {
    "signal": ("sample", "user"),
    "interference": ("sample", "receiver", "transmitter"),
    "noise": ("sample", "user"),
}
"""Of each array, in the order that `RecordedGains` takes."""
_MOST_ARRAYS_LISTED = 20
_NUMBER = re.compile(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*")


class _Source(NamedTuple):
    """One array of a file, as its user describes it."""

    name: str
    sizes: dict[str, int]
    """The length of each axis, in the file's order."""

    def __str__(self) -> str:
        return f"{self.name}[{', '.join(f'{axis}: {size:,}' for axis, size in self.sizes.items())}]"

    @property
    def with_axes_reversed(self) -> str:
        """The text that states its axes in the opposite order."""
        return f'"{self.name}[{", ".join(reversed(self.sizes))}]"'

    def arranged(self, array: np.ndarray, axes: tuple[str, ...]) -> np.ndarray:
        """A view with these axes. One that it lacks has the length 1."""
        sizes = self.sizes | {axis: 1 for axis in axes if axis not in self.sizes}
        return array.reshape(*sizes.values()).transpose([list(sizes).index(axis) for axis in axes])


def read_recorded_gains(
    path: files.PathLike,
    signal: str | None = None,
    interference: str | None = None,
    noise: str | float | None = None,
) -> RecordedGains:
    """Read a recording from an .npz file, a .mat file of any version, or an HDF5 file.

    A transposed matrix cannot be told from its values, so each array is given as its name with its axes. Those are
    in the order that MATLAB's `size` or NumPy's `shape` shows. If one of the three is left out, the error lists the
    file's arrays.

    Args:
        path: The file.
        signal: Such as "bk[user, sample]".
        interference: Such as "ck[transmitter, receiver, sample]".
        noise: Such as "sigma2[user, sample]", where either axis or both may be lacking; or one number.

    Returns:
        The recording, for `Scenario(recorded_gains=...)`.

    Raises:
        ValueError: The file is damaged or past the size limit, or an array is not valid. See `RecordedGains`.
    """
    given = {"signal": signal, "interference": interference, "noise": noise}
    return read_recording(Path(path), given, lambda role: f"{role}=")


def read_recording(path: Path, given: dict[str, Any], spelled: Callable[[str], str]) -> RecordedGains:
    """As `read_recorded_gains`. `spelled` gives the way in which its user writes each of the three options."""
    try:
        if reason := why_not_read(path):
            raise ValueError(f"{reason}.")
        array_format = format_of(path)
        if array_format is None:
            raise ValueError("it is not .npz, .mat or HDF5: write it with np.savez, or with save(..., '-v7').")
        return _read(path, array_format, given, spelled)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _read(path: Path, array_format: ArrayFormat, given: dict[str, Any], spelled: Callable[[str], str]) -> RecordedGains:
    shapes = array_format.shapes(path)
    if isinstance(given["noise"], str) and _NUMBER.fullmatch(given["noise"]) and given["noise"] not in shapes:
        given = given | {"noise": float(given["noise"])}
    is_noise_named = not isinstance(given["noise"], int | float | np.number)
    roles = [role for role in _AXES if role != "noise" or is_noise_named]
    sources = {role: _source(spelled(role), given[role], _AXES[role], role == "noise", shapes) for role in roles}
    sizes = sources["signal"].sizes
    sizes = sizes | dict.fromkeys(("receiver", "transmitter"), sizes["user"])
    for source in sources.values():
        if any(size != sizes[axis] for axis, size in source.sizes.items()):
            advice = "state their axes in the order of their shapes."
            if array_format.may_reverse_axes:
                texts = ", ".join(spelled(role) + each.with_axes_reversed for role, each in sources.items())
                advice += (
                    " MATLAB's h5write, like Fortran, Julia and R, stores ALL axes in reverse, receiver and "
                    f"transmitter too. For such a file, give {texts}."
                )
            raise ValueError(f"{source} and {sources['signal']} disagree: {advice}")
    if not sizes["sample"] or not sizes["user"]:
        raise ValueError(f"{sources['signal']} is empty: save at least one sample.")
    require_size(sizes["sample"], sizes["user"])

    arrays = {role: each.arranged(array_format.read(path, each.name), _AXES[role]) for role, each in sources.items()}
    noise = np.broadcast_to(arrays["noise"], arrays["signal"].shape) if is_noise_named else given["noise"]
    names = Names(**{role: source.name for role, source in sources.items()})
    return RecordedGains.holding(log_gains_of(arrays["signal"], arrays["interference"], noise, names))


def _contents(shapes: Shapes) -> str:
    """Sentences that list a file's arrays. Of very many, the largest are listed."""
    arrays = {name: shape for name, shape in shapes.items() if isinstance(shape, tuple)}
    if not arrays:
        others = [f" {name!r} is {kind}." for name, kind in shapes.items()]
        return "The file has no array of numbers." + "".join(others[:_MOST_ARRAYS_LISTED])
    names = list(arrays)
    rest = ""
    if len(names) > _MOST_ARRAYS_LISTED:
        names = sorted(names, key=lambda name: -math.prod(arrays[name]))[:_MOST_ARRAYS_LISTED]
        rest = f", and {len(arrays) - len(names):,} more that are no larger, of {len(arrays):,} arrays in all"
    return f"The file has {', '.join(f'{name} {arrays[name]}' for name in names)}{rest}."


def _source(option: str, text: object, axes: tuple[str, ...], may_lack_axes: bool, shapes: Shapes) -> _Source:
    example = f'{option}"NAME[{", ".join(axes)}]"'
    how = f"write {example}, with the axes in the order of the array's shape{', or one number' * may_lack_axes}"
    contents = _contents(shapes)
    if text is None:
        raise ValueError(f"{option.strip('= ')} is not given: {how}. {contents}")
    parts = re.fullmatch(r"\s*([^\[\]()]+?)\s*(?:[\[(](.*)[\])])?\s*", text) if isinstance(text, str) else None
    stated = [] if parts is None else [axis.removesuffix("s") for axis in re.findall(r"\w+", (parts[2] or "").lower())]
    are_known = len(set(stated)) == len(stated) and set(stated) <= set(axes)
    if parts is None or not are_known or (len(stated) < len(axes) and not may_lack_axes):
        raise ValueError(f"{option}{checks.show(text)} is not valid: {how}. {contents}")
    name = name_in(shapes, parts[1])
    shape = shapes.get(name, "not in the file")
    if isinstance(shape, str):
        raise ValueError(f"{name!r}, of {option}{checks.show(text)}, is {shape}. {contents}")
    # MATLAB gives every array two axes at least, and drops any further ones of length 1 at its end.
    if len(shape) > len(stated):
        shape = tuple(size for size in shape if size != 1)
    if len(shape) > len(stated) or len(shape) < min(len(stated) - 1, 2):
        raise ValueError(
            f"{name} has the shape {shapes[name]}, and {option}{checks.show(text)} states {len(stated)} axes: "
            "state each, and save all samples along one."
        )
    return _Source(name, dict(zip(stated, (*shape, *[1] * (len(stated) - len(shape))), strict=True)))


def recording_of(source: object) -> RecordedGains:
    """From what a scenario's `recorded_gains` may be: a recording, its checksum, or the path of its saved copy."""
    if known := RecordedGains.of_checksum(source):
        return known
    if not isinstance(source, str | Path) or not RecordedGains.is_saved_copy(Path(source)):
        raise ValueError(
            f"recorded_gains={checks.show(source)} is not valid: give RecordedGains(signal, interference, noise), or "
            "read_recorded_gains(path, ...), which is told the arrays' names and axes."
        )
    path = Path(source)
    path.stat()  # a missing file is not a damaged one
    try:
        with damage("a saved recording"):
            saved = np.load(path, mmap_mode="r")
        found = RecordedGains.holding(np.array(saved, order="C")) if saved.size <= limits.RECORDED_ENTRIES else None
        if found is None or found.file_name != path.name:
            raise ValueError("it does not have the checksum in its name: save the scenario again.")
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return found


def recording_of_file(fields: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The fields of a scenario file, with its `recorded_gains` read."""
    keys = {role: f"recorded_{role}" for role in _AXES}
    given = {role: fields.get(key) for role, key in keys.items()}
    rest = {key: value for key, value in fields.items() if key not in keys.values()}
    source = fields.get("recorded_gains")
    if isinstance(source, str) and not RecordedGains.of_checksum(source):
        if not RecordedGains.is_saved_copy(folder / source):
            return rest | {"recorded_gains": read_recording(folder / source, given, lambda role: f"{keys[role]}=")}
        rest["recorded_gains"] = folder / source
    for key in (key for key in keys.values() if key in fields):
        raise ValueError(f"{key} needs a file of arrays, and recorded_gains={checks.show(source)}: name one.")
    return rest
