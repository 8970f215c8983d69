"""SciPy's special functions, each loaded on first use. Importing SciPy takes longer than importing Gymnasium."""

import importlib
from collections.abc import Callable

import numpy as np


def __getattr__(name: str) -> Callable[..., np.ndarray]:
    if name.startswith("_"):
        raise AttributeError(name)
    globals()[name] = function = getattr(importlib.import_module("scipy.special"), name)
    return function
