"""A made-up site, for trying gain maps without measurements."""

import numpy as np

from massive_mimo_env.inputs.files import PathLike, require_replaceable, write_text
from massive_mimo_env.radio.geometry import Drop, large_scale_gains_db, lasting_uniform

_STATIONS_M = {"harbour": (90, 120), "market": (420, 330), "school": (150, 640), "depot": (760, 560)}
_SIDE_M = 800
_WEAKEST_DB = -145


def write_example_site(path: PathLike, positions: int = 2000) -> None:
    """Write a CSV as a survey might: the columns `x_m` and `y_m`, then each of four stations' gain in dB.

    The gains have an urban path loss, and a shadowing that varies smoothly from place to place. The weakest are empty.

    Args:
        path: The file to write.
        positions: How many rows it gets.

    Raises:
        ValueError: The file exists, and holds something else.
    """
    uniform = lasting_uniform(0)
    stations = np.array(list(_STATIONS_M.values()), dtype=float)
    waves = (uniform((len(stations), 18, 2)) - 0.5) / 12
    phases = 2 * np.pi * uniform((len(stations), 18, 1))
    places = _SIDE_M * uniform((positions, 2))
    shadowing = np.cos(waves @ places.T + phases).sum(axis=1) / 3  # 18 cosines have a variance of 9
    gains = large_scale_gains_db(Drop(stations, places[None], shadowing[:, None]), 3e-3, 3.76, 36.0)[:, 0].T
    rows = [
        [f"{x:.1f}", f"{y:.1f}", *(f"{gain:.1f}" if gain > _WEAKEST_DB else "" for gain in np.minimum(heard, -60))]
        for (x, y), heard in zip(places, gains, strict=True)
    ]
    text = "".join(",".join(row) + "\n" for row in [["x_m", "y_m", *_STATIONS_M], *rows])
    require_replaceable(path, "this example", text.encode().startswith)
    write_text(path, text)
