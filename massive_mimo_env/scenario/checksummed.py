"""`Checksummed`: a large array that stands for its checksum wherever a scenario is compared or stored."""

import hashlib
import re
import weakref
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from massive_mimo_env.inputs import files
from massive_mimo_env.inputs.arrays import read_only


class Checksummed(str):
    """The text "sha256:…", with an array attached. Pickles carry the array; JSON holds the text alone.

    One that was read from JSON compares as usual, and finds its array if this process holds the same one.
    """

    field: ClassVar[str]
    """The field of a scenario that holds it."""
    noun: ClassVar[str]
    """What a message calls it."""

    _loaded: ClassVar["weakref.WeakValueDictionary[str, Any]"]
    _array: np.ndarray | None = None

    def __init_subclass__(cls) -> None:
        cls._loaded = weakref.WeakValueDictionary()

    @classmethod
    def holding(cls, array: np.ndarray) -> Self:
        """An instance that holds an array which has been checked already.

        Args:
            array: A contiguous array. The instance keeps it, and makes it read-only.
        """
        digest = hashlib.sha256(repr(array.shape).encode())
        digest.update(array.data)
        found = str.__new__(cls, f"sha256:{digest.hexdigest()}")
        found._array = read_only(array)
        known: Self = cls._loaded.setdefault(str(found), found)
        return known

    @classmethod
    def of_checksum(cls, text: object) -> Self | None:
        """The one with this checksum, or `None` if `text` is no checksum.

        Args:
            text: Any value.
        """
        if isinstance(text, cls):
            return text
        if isinstance(text, str) and re.fullmatch("sha256:[0-9a-f]{64}", text):
            return cls._loaded.get(text) or str.__new__(cls, text)
        return None

    @classmethod
    def is_saved_copy(cls, path: Path) -> bool:
        """Whether a file has a name that `save_in` gives.

        Args:
            path: The file.
        """
        return bool(re.fullmatch(rf"{cls.field}-[0-9a-f]{{16}}\.npy", path.name))

    def __reduce__(self) -> tuple[object, ...]:
        return (self.holding, (self.array,)) if self.at_hand else (self.of_checksum, (str(self),))

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self

    @property
    def at_hand(self) -> bool:
        """Whether this process holds the array, and not only its checksum."""
        if self._array is None and self in self._loaded:
            self._array = self._loaded[self]._array
        return self._array is not None

    @property
    def array(self) -> np.ndarray:
        """What it stands for. It cannot be edited."""
        if not self.at_hand or self._array is None:
            raise ValueError(
                f"{self.field}={self[:19]}… is only the checksum of a {self.noun}: give the {self.noun} itself too, "
                f"as {self.field}= or in a scenario file (--scenario)."
            )
        return self._array

    @property
    def file_name(self) -> str:
        """The name of its saved copy, which no other array has."""
        return f"{self.field}-{self[7:23]}.npy"

    def save_in(self, folder: Path) -> dict[str, Any]:
        """Write a copy. Returns the keys with which a scenario file reads it.

        Args:
            folder: The folder of the scenario file.
        """
        with files.atomic_write(folder / self.file_name) as file:
            np.save(file, self.array)
        return {self.field: self.file_name}
