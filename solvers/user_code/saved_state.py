"""Noting the state of a user's objects, and putting it back into the same objects.

Only references and plain numbers are kept. So nothing gets a second owner that could close or delete it.
"""

import hashlib
import operator
import random
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import numpy as np

from solvers.user_code.reach import (
    ATOMS,
    LARGEST_ARRAY_BYTES,
    Place,
    Reach,
    is_a,
    is_generator,
    is_own_array,
    is_tensor,
)


class SavedState:
    """The present state of all that lies within a `Reach`. As a context manager, it restores that on leaving."""

    def __init__(self, reach: Reach) -> None:
        self._places: list[tuple[Place, Sequence[object]]] = []
        self._restorers: list[Callable[[], object]] = []
        thing: Any
        for thing, places in reach.things:
            self._places += [(place, place.read()) for place in places if place.write]
            if is_generator(thing):
                self._restorers.append(_generator_restorer(thing))
            elif is_own_array(thing):
                self._restorers.append(partial(_put_back_array, thing, np.array(thing)))
            elif _is_small_tensor(thing):
                self._restorers.append(_tensor_restorer(thing))

    def restore(self, keep_additions: bool = False) -> None:
        """Undo every change since. What has not changed is not written to.

        Args:
            keep_additions: Leave a container alone if it has only grown at its end, as a log does.
        """
        for place, saved in self._places:
            present = place.read()
            has_right_length = len(present) >= len(saved) if keep_additions else len(present) == len(saved)
            if place.write and not (has_right_length and all(map(operator.is_, present, saved))):
                place.write(saved)
        for restore in self._restorers:
            restore()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.restore()


def _put_back_array(array: np.ndarray, saved: np.ndarray) -> None:
    present = np.asarray(array)
    if present.shape == saved.shape and (present.dtype.hasobject or not np.array_equal(present, saved)):
        present[...] = saved


def _is_small_tensor(thing: Any) -> bool:
    if not is_tensor(thing) or type(thing).__name__ not in ("Tensor", "Parameter"):  # not a lazy one, for instance
        return False
    dense = str(thing.layout) == "torch.strided" and not thing.is_meta
    return dense and thing.numel() * thing.element_size() <= LARGEST_ARRAY_BYTES


def _tensor_restorer(tensor: Any) -> Callable[[], None]:
    torch = sys.modules["torch"]
    memory = tensor.data
    values = memory.clone()

    def restore() -> None:
        if not torch.equal(memory, values):
            with torch.inference_mode():
                memory.copy_(values)
        if tensor.data_ptr() != memory.data_ptr():
            tensor.data = memory

    return restore


def _generator_restorer(generator: Any) -> Callable[[], object]:
    if is_a(generator, np.random.Generator):
        return partial(setattr, generator.bit_generator, "state", generator.bit_generator.state)
    if is_a(generator, random.Random):
        return partial(generator.setstate, generator.getstate())
    return partial(generator.set_state, generator.get_state())


def reseed(reach: Reach, rng: np.random.Generator) -> None:
    """Give each random generator within reach a new seed."""
    generator: Any
    for generator, _ in reach.things:
        if is_a(generator, np.random.Generator):
            bits = generator.bit_generator
            bits.state = type(bits)(int(rng.integers(2**32))).state
        elif is_generator(generator):
            seed = generator.manual_seed if hasattr(generator, "manual_seed") else generator.seed
            seed(int(rng.integers(2**32)))


def fingerprint(reach: Reach) -> bytes:
    """A checksum of the values within reach, apart from the state of random generators."""
    digest = hashlib.sha256(repr([id(thing) for thing in reach.unknown]).encode())
    thing: Any
    for thing, places in reach.things:
        for place in places:
            values = [value if is_a(value, *ATOMS) else type(value).__name__ for value in place.read()]
            digest.update(repr(values).encode(errors="backslashreplace"))
        if is_own_array(thing) and not thing.dtype.hasobject:
            digest.update(thing.tobytes())
        elif _is_small_tensor(thing):
            digest.update(thing.detach().cpu().cdouble().numpy().tobytes())
    return digest.digest()
