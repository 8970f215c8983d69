"""Made-up recordings, their rates by plain loops, and files as MATLAB writes them."""

import itertools
import math

import h5py
import numpy as np


def made_up(samples=12, users=3, seed=0):
    """Signal, interference and noise. Interference is strong, and not symmetric."""
    rng = np.random.default_rng(seed)
    signal = 10 ** rng.uniform(0, 1.5, (samples, users))
    interference = 10 ** rng.uniform(-2.5, 0, (samples, users, users))
    return signal, interference, rng.uniform(0.5, 2, (samples, users))


def plain_rates(signal, interference, noise, powers_mw):
    """Of one sample."""
    users = range(len(signal))
    heard = [noise[u] + sum(interference[u][v] * powers_mw[v] for v in users) for u in users]
    return [math.log2(1 + powers_mw[u] * signal[u] / heard[u]) for u in users]


def all_rates(arrays, powers_mw):
    """The powers of each joint action, and the rates by sample, joint action and user."""
    actions = np.array(list(itertools.product(powers_mw, repeat=arrays[0].shape[1])))
    return actions, np.array([[plain_rates(*sample, each) for each in actions] for sample in zip(*arrays, strict=True)])


def save_v73(path, **arrays):
    """HDF5 behind a header of 512 bytes, with each array's axes reversed and its class as an attribute."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            kind = "char" if isinstance(values, str) else "double"
            stored = np.atleast_2d(np.frombuffer(values.encode("utf-16-le"), "u2") if kind == "char" else values).T
            if stored.dtype.kind == "c":
                stored = np.rec.fromarrays([stored.real, stored.imag], names="real,imag")
            file.create_dataset(name, data=stored, compression="gzip").attrs["MATLAB_class"] = np.bytes_(kind)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file, Platform: GLNXA64".ljust(124) + b"\0\2IM")
