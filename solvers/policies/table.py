"""`TablePolicy`: the paper's look-up table, and its two file formats."""

import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import ArrayLike
from typing_extensions import override

from massive_mimo_env import RecordedGains, Scenario
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Ints, Observations, digits, places
from massive_mimo_env.inputs.files import PathLike, atomic_write, require_replaceable
from massive_mimo_env.scenario.gain_maps.gain_map import holding
from massive_mimo_env.simulation.model import link_model
from solvers.policies.archives import DAMAGE, read_arrays
from solvers.policies.base import Policy
from solvers.policies.table_size import require_listable
from solvers.progress import track

FORMAT_VERSION = 1
_CSV_ROWS = 2**16
_ZIP_HEADER_BYTES = 64  # they hold the name of an archive's first entry


class TablePolicy(Policy):
    """A look-up table with a joint action for each state. States and actions are row-major flat indices.

    Args:
        scenario: What the policy is for.
        actions: Shape (states,).
        randomised: For the few states in which it mixes actions, {state: {action: probability}}.

    Attributes:
        actions: Where it mixes, they hold the likeliest action.
        randomised: As given.

    Raises:
        ValueError: An action or a probability is not valid.
        TooLargeError: The scenario's states cannot be listed.
    """

    def __init__(
        self,
        scenario: Scenario,
        actions: ArrayLike,
        randomised: Mapping[int, Mapping[int, float]] | None = None,
    ) -> None:
        require_listable(scenario)
        super().__init__(scenario)
        states = scenario.state_count
        count = scenario.action_count
        # Skip the general check where it would only copy a huge table that is valid as it stands.
        plain = isinstance(actions, np.ndarray) and actions.dtype == np.int32 and actions.shape == (states,)
        if not (plain and np.min(actions) >= 0 and np.max(actions) < count):
            actions = checks.indices("actions", actions, (states,), count, "one flat action per flat state")
        self.actions = np.array(actions, dtype=np.int32)
        self.randomised: dict[int, dict[int, float]] = {}
        for state, probabilities in (randomised or {}).items():
            name = f"randomised[{checks.integer('a randomised state', state, 0, states - 1)}]"
            distribution = {
                checks.integer(f"an action of {name}", action, 0, count - 1): checks.real(
                    name, probability, 0, 1 + 1e-9
                )
                for action, probability in probabilities.items()
            }
            if abs(sum(distribution.values()) - 1) > 1e-9:
                raise ValueError(
                    f"{name}={checks.show(distribution)} is not valid: its probabilities must add up to 1."
                )
            self.randomised[int(state)] = distribution
            self.actions[int(state)] = max(distribution, key=distribution.__getitem__)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self.actions):,} states, {len(self.randomised)} of them randomised>"

    @override
    def act(self, observations: Observations, rng: np.random.Generator | None = None) -> Ints:
        scenario = self.scenario
        states = observations @ places(scenario.state_sizes)
        actions = self.actions[states]
        if rng is not None:
            for row in (row for row, state in enumerate(states.tolist()) if state in self.randomised):
                probabilities = self.randomised[states[row]]
                actions[row] = rng.choice(list(probabilities), p=list(probabilities.values()))
        return digits(actions, scenario.power_levels, scenario.users)

    def save(self, path: PathLike) -> None:
        """Write an npz archive with the table, its scenario and a format version.

        Args:
            path: The file. No suffix is added.
        """
        require_room_for_policy(path)
        write_archive(path, self)

    @staticmethod
    def load(path: PathLike) -> "TablePolicy":
        """Read what `save` wrote. It runs no pickle.

        Args:
            path: The file.

        Returns:
            The policy.

        Raises:
            ValueError: The file is damaged, or from a newer release.
        """
        return read_archive(path)[0]

    def to_csv(self, path: PathLike) -> None:
        """Write a row per state and action taken: the state, the probability, the levels and the powers.

        Args:
            path: The file to write.
        """
        require_room_for_csv(path)
        scenario = self.scenario
        links = [
            f"bin_u{user}_direct" if sender == user else f"bin_u{user}_from_u{sender}"
            for user, senders in enumerate(link_model(scenario).transmitters)
            for sender in senders
        ]
        links += [f"queue_u{user}" for user in range(scenario.queues)]
        choices = [f"{column}_u{user}" for column in ("level", "power_mw") for user in range(scenario.users)]
        powers = scenario.powers_mw
        used = np.unique(self.actions).tolist()
        used += [action for probabilities in self.randomised.values() for action in probabilities]
        action_cells = {
            action: ",".join([*map(str, levels), *(f"{power:.10g}" for power in powers[levels])])
            for action, levels in zip(used, digits(used, scenario.power_levels, scenario.users), strict=True)
        }
        with atomic_write(path) as file, track("Writing the table", len(self.actions)) as bar:
            file.write((",".join(["state", *links, "probability", *choices]) + "\n").encode())
            for start in range(0, len(self.actions), _CSV_ROWS):
                states = np.arange(start, min(start + _CSV_ROWS, len(self.actions)))
                bins = (states[:, None] // places(scenario.state_sizes) % scenario.state_sizes).tolist()
                lines = [
                    f"{state},{','.join(map(str, row))},{probability!r},{action_cells[action]}\n"
                    for state, row, only in zip(states.tolist(), bins, self.actions[states].tolist(), strict=True)
                    for action, probability in self.randomised.get(state, {only: 1.0}).items()
                ]
                file.write("".join(lines).encode())
                bar.update(len(states))


def require_room_for_policy(path: PathLike) -> None:
    """Refuse to save a policy over a file that is no saved policy."""
    require_replaceable(path, "a saved policy", lambda start: b"format_version.npy" in start[:_ZIP_HEADER_BYTES])


def require_room_for_csv(path: PathLike) -> None:
    """Refuse to write a look-up table over a file that is no such table."""
    require_replaceable(path, "a policy's look-up table", lambda start: start.startswith(b"state,bin_"))


def scenario_arrays(scenario: Scenario) -> dict[str, np.ndarray]:
    """What every saved policy holds: the format's version, and its scenario with any map or recording."""
    arrays = {"format_version": np.array(FORMAT_VERSION), "scenario": np.array(json.dumps(scenario.to_dict()))}
    return arrays | {each.field: each.array for each in scenario.checksummed}


def scenario_in(arrays: Mapping[str, np.ndarray]) -> Scenario:
    """The inverse of `scenario_arrays`."""
    fields = json.loads(str(arrays["scenario"]))
    if "gain_map" in arrays:
        fields["gain_map"] = holding(arrays["gain_map"])
    if "recorded_gains" in arrays:
        recording = RecordedGains.holding(np.ascontiguousarray(arrays["recorded_gains"]))
        if recording != fields["recorded_gains"]:
            raise ValueError("its recording does not have its checksum")
        fields["recorded_gains"] = recording
    return Scenario.from_dict(fields)


def write_archive(path: PathLike, policy: TablePolicy, **extra: np.ndarray) -> None:
    """Save a policy, with `extra` arrays beside it."""
    with atomic_write(path) as file:
        pack(file, policy, **extra)


def pack(file: BinaryIO, policy: TablePolicy, **extra: np.ndarray) -> None:
    """As `write_archive`, into an open file."""
    entries = [(state, *entry) for state, probabilities in policy.randomised.items() for entry in probabilities.items()]
    arrays = {
        **scenario_arrays(policy.scenario),
        "actions": policy.actions,
        "randomised_states": np.array([state for state, _, _ in entries], dtype=np.int64),
        "randomised_actions": np.array([action for _, action, _ in entries], dtype=np.int64),
        "randomised_probabilities": np.array([probability for _, _, probability in entries], dtype=float),
        **extra,
    }
    # As `np.savez_compressed`, at the fastest compression.
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_archive(path: PathLike) -> tuple[TablePolicy, dict[str, np.ndarray]]:
    """A saved policy, and all the arrays of its archive."""
    with Path(path).open("rb") as file:
        try:
            arrays = read_arrays(file)
            version = int(arrays["format_version"])
            if version <= FORMAT_VERSION:
                randomised: dict[int, dict[int, float]] = {}
                columns = (arrays[f"randomised_{name}"].tolist() for name in ("states", "actions", "probabilities"))
                for state, action, probability in zip(*columns, strict=True):
                    randomised.setdefault(state, {})[action] = probability
                return TablePolicy(scenario_in(arrays), arrays["actions"], randomised), arrays
        except DAMAGE as error:
            fault = f"it has no {error} entry" if isinstance(error, KeyError) else str(error).rstrip(".")
            raise ValueError(
                f"{path} is truncated, damaged or not a saved TablePolicy ({fault}). Save or copy it again."
            ) from None
    raise ValueError(
        f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}: upgrade massive-mimo-env."
    )
