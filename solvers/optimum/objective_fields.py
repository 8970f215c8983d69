"""What results share: the fields that hold the objective, which those of release 1.1.0 lack, and `predict`."""

from collections.abc import Mapping
from typing import ClassVar

from numpy.typing import ArrayLike

from massive_mimo_env.inputs.arrays import Ints
from solvers.policies.base import Policy


class ObjectiveFields:
    """For a frozen dataclass. Where it is built or unpickled without those fields, its objective is the EE."""

    _EFFICIENCY_FIELDS: ClassVar[Mapping[str, str]] = {"objective_value": "energy_efficiency"}
    """For each field of the objective, the field that holds the same for the EE."""

    def __post_init__(self) -> None:
        if getattr(self, "objective_value", None) is None:
            vars(self).update({name: getattr(self, source) for name, source in self._EFFICIENCY_FIELDS.items()})

    def __setstate__(self, state: Mapping[str, object]) -> None:
        vars(self).update(state)
        self.__post_init__()


class PolicyResult(ObjectiveFields):
    """A solver's result, which can stand in for its policy."""

    policy: Policy

    def predict(
        self,
        observation: ArrayLike,
        state: object = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = False,
    ) -> tuple[Ints, object]:
        """Act as `policy` does.

        Args:
            observation: One observation, or a batch.
            state: Returned unchanged.
            episode_start: Ignored.
            deterministic: Take the likeliest action where the policy randomises.

        Returns:
            The power levels, and `state`.
        """
        return self.policy.predict(observation, state, episode_start, deterministic)
