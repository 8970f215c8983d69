"""Fractional power control on each slot's fading.

Cellular uplinks use the same formula on a filtered path loss (3GPP TS 36.213 and 38.213), which does not follow fading.
"""

import numpy as np

from massive_mimo_env import Scenario, Task
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Ints, digits
from massive_mimo_env.radio.chains import bin_moments
from massive_mimo_env.simulation.model import link_model
from massive_mimo_env.simulation.outcomes import full_buffer_metrics
from massive_mimo_env.targets import Target, as_scenario
from solvers.optimum.sampling import sample_links
from solvers.optimum.suitability import BINS, FULL_BUFFERS, suits
from solvers.optimum.tabular.factored import factored_model
from solvers.policies.base import Policy, RulePolicy
from solvers.progress import track

_TUNING_STATES = 2**12  # tuning is exact up to here, and beyond it uses a sample
_TUNING_LINKS = 2**17  # states × links in that sample


@suits("Fractional power control", BINS, FULL_BUFFERS, any_model=True)
def fractional_power_policy(
    scenario: Target, reference_dbm: float | None = None, compensation: float | None = None
) -> Policy:
    """Fractional power control: p_u in dBm is `reference_dbm` − `compensation`·(G_u − Ḡ), to the nearest level.

    G_u is the mean gain in dB of user u's direct link in its present bin, path loss included, and Ḡ the average over
    users and bins. A parameter left out is tuned on a grid: the least worst shortfall wins, then the best objective. It
    never switches a user off.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env. It needs links in bins, and no queues.
        reference_dbm: The power at the average gain.
        compensation: The share of a gain's deviation that the power makes up for, from 0 to 1.

    Returns:
        The policy, with both values in its `parameters`.
    """
    scenario = as_scenario(scenario)
    model = link_model(scenario)
    path = np.diagonal(model.snr_per_mw)[:, None]
    gains_db = 10 * np.log10(path * bin_moments(scenario.direct_shape, scenario.link_states, 1))
    gains_db -= gains_db.mean()
    levels_dbm = 10 * np.log10(model.powers_mw[scenario.lowest_level_on :])
    references = np.linspace(levels_dbm[0], levels_dbm[-1], 81).tolist()
    compensations = np.linspace(0, 1, 11).tolist()
    if reference_dbm is not None:
        references = [checks.real("reference_dbm", reference_dbm, -300, 300)]
    if compensation is not None:
        compensations = [checks.real("compensation", compensation, 0, 1)]
    candidates: dict[bytes, Policy] = {}
    for share in compensations:
        for reference in references:
            by_bin = np.abs((reference - share * gains_db)[..., None] - levels_dbm).argmin(axis=-1)
            by_bin += scenario.lowest_level_on
            policy = candidates.setdefault(by_bin.tobytes(), _by_direct_bin(scenario, by_bin))
            policy.parameters = policy.parameters or {"reference_dbm": reference, "compensation": share}
    return _best_of(scenario, list(candidates.values()))


def _by_direct_bin(scenario: Scenario, levels: Ints) -> Policy:
    return RulePolicy(scenario, lambda bins: levels[np.arange(scenario.users), bins[:, :: scenario.links_per_user]])


def _best_of(scenario: Scenario, policies: list[Policy]) -> Policy:
    if len(policies) == 1:
        return policies[0]
    if scenario.state_count <= _TUNING_STATES:
        bins = digits(np.arange(scenario.state_count), scenario.link_states, scenario.links)
        weights = factored_model(scenario).states.dense_weights.ravel() if scenario.initial_state else None
    else:
        samples = max(8, _TUNING_LINKS // scenario.links)
        bins = sample_links(Task(scenario), samples, np.random.default_rng(1))
        weights = None
    ranks = []
    with track("Tuning fractional power control", len(policies)) as bar:
        for policy in policies:
            means = np.average(link_model(scenario).outcomes(bins, policy.act(bins)), axis=0, weights=weights)
            metrics = full_buffer_metrics(means)
            ranks.append((max(metrics.costs(scenario).max(), 0), -float(metrics.objective)))
            bar.update(1)
    return policies[ranks.index(min(ranks))]
