"""A score is that of the policy as it would be played: one observation at a time."""

import threading

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from recordings import made_up
from support import DEFAULT, ID

import solvers
from massive_mimo_env import BoxAction, BoxObservation, RecordedGains, Scenario, link_gains


def by_range(seen):
    return np.rint(15 - 3 * ((seen - seen.min()) / max(np.ptp(seen), 1))[:, [3, 1]]).astype(int)


def singly(policy):
    return lambda seen: np.vstack([policy(row[None]) for row in seen])


def test_a_policy_that_looks_at_its_batch_gets_the_score_of_single_observations():
    result = solvers.evaluate(ID, by_range)
    assert result.exact and result.score == pytest.approx(-0.258, abs=5e-4)
    assert "one observation at a time" in str(result)


@pytest.mark.slow
def test_the_same_holds_on_a_recording():
    scenario = Scenario(recorded_gains=RecordedGains(*made_up(samples=40)), objective="sum-rate", power_levels=6)

    def by_strongest(seen):
        signal = link_gains(scenario, seen).signal
        return np.rint(5 * signal / signal.max()).astype(int)

    truth = solvers.evaluate(scenario, singly(by_strongest))
    assert solvers.evaluate(scenario, by_strongest).rates == pytest.approx(truth.rates, rel=1e-12)


def test_batch_normalisation_in_training_mode_is_refused():
    torch = pytest.importorskip("torch")
    layer = torch.nn.BatchNorm1d(4)

    def policy(seen):
        return (13 - layer(torch.as_tensor(seen).float())[:, [3, 1]]).round().long().numpy()

    with pytest.raises(ValueError, match=r"other observations in its batch.*\.eval\(\)"):
        solvers.evaluate(ID, policy)
    assert layer.training
    layer.eval()
    assert "one observation at a time" not in str(solvers.evaluate(ID, policy))


def test_a_policy_that_takes_only_whole_batches_is_still_scored():
    squeezed = solvers.evaluate(ID, lambda seen: (15 - seen[:, [3, 1]]).squeeze())
    assert squeezed.exact and squeezed.score == solvers.evaluate(ID, lambda seen: 15 - seen[:, [3, 1]]).score


class Loud(gym.ObservationWrapper):
    """Unknown to the scorer: it shows every link one bin higher, up to the top."""

    def observation(self, observation):
        return np.minimum(observation + 1, 3)


def z_score(values):
    return (values - values.mean()) / (values.std() + 0.1)


SCALINGS = {
    "fixed": lambda values: values / 3,
    "range": lambda values: (values - values.min()) / max(np.ptp(values), 1),
    "z-score": z_score,
    "column mean": lambda values: values - values.mean(axis=0),
    "row number": lambda values: values / 3 + np.arange(len(values))[:, None] % 2,
    "batch size": lambda values: values / 3 + (len(values) > 1),
}
FAST_FADING = DEFAULT.replace(doppler=0.1)


def made_policy(scaling, memory, box_observation, box_action):
    last = {"values": 0.0}

    def policy(seen):
        values = SCALINGS[scaling](1.5 * (seen + 1.0) if box_observation else 1.0 * seen)[:, [3, 1]]
        shown = values
        if memory and np.shape(last["values"]) == values.shape:
            shown = (values + last["values"]) / 2
        last["values"] = values
        levels = np.rint(14.3 - 3 * shown).clip(0, 19)
        return levels / 9.5 - 1 if box_action else levels.astype(int)

    return policy


def made_env(wrapper, box_observation, box_action, vector):
    def wrapped(env):
        env = Loud(env) if wrapper == "unknown" else gym.wrappers.RecordEpisodeStatistics(env)
        env = BoxObservation(env) if box_observation else env
        return BoxAction(env) if box_action else env

    keywords = {"scenario": FAST_FADING, "multipliers": 0}
    return gym.make_vec(ID, 4, "sync", wrappers=[wrapped], **keywords) if vector else wrapped(gym.make(ID, **keywords))


def plain_play(env, policy, episodes=40):
    """The mean EE of each episode."""
    means = []
    for seed in range(episodes):
        observation, _ = env.reset(seed=seed)
        total = 0.0
        for _ in range(100):
            observation, *_, info = env.step(policy(observation[None])[0])
            total += info["energy_efficiency"]
        means.append(total / 100)
    return np.array(means)


@pytest.mark.slow
@settings(max_examples=14)
@given(
    scaling=st.sampled_from(list(SCALINGS)),
    memory=st.booleans(),
    boxes=st.tuples(st.booleans(), st.booleans()),
    wrapper=st.sampled_from(["known", "unknown"]),
    vector=st.booleans(),
)
def test_the_score_is_that_of_plain_play_or_is_refused(scaling, memory, boxes, wrapper, vector):
    env = made_env(wrapper, *boxes, vector)
    if vector and wrapper == "unknown" and scaling != "fixed":
        with pytest.raises(ValueError, match="other observations in its batch"):
            solvers.evaluate(env, made_policy(scaling, memory, *boxes), samples=4000)
        return
    result = solvers.evaluate(env, made_policy(scaling, memory, *boxes), samples=4000)
    played = plain_play(made_env(wrapper, *boxes, vector=False), made_policy(scaling, memory, *boxes))
    assert result.energy_efficiency == pytest.approx(played.mean(), abs=5 * played.std() / len(played) ** 0.5)


@pytest.mark.parametrize("make_env", [lambda: ID, lambda: Loud(gym.make(ID))])
def test_a_log_is_not_emptied_and_another_threads_entries_stay(make_env):
    log = ["before"]
    calls = {"count": 0}

    def policy(seen):
        log.append(len(seen))
        calls["count"] += 1
        if len(log) == 20:
            writer = threading.Thread(target=log.append, args=["from another thread"])
            writer.start()
            writer.join()
        return 15 - seen[:, [3, 1]]

    solvers.evaluate(make_env(), policy, samples=2000)
    assert log[0] == "before" and "from another thread" in log and calls["count"] > 100
    entries = len(log)
    solvers.seconds_per_decision(ID, policy)
    assert len(log) > entries


def test_a_memory_that_shows_only_late_is_found():
    seen_rows = {"count": 0}

    def tiring(seen):
        seen_rows["count"] += len(seen)
        return np.full((len(seen), 2), 13 + (seen_rows["count"] > 8400))

    result = solvers.evaluate(ID, tiring, samples=2000)
    assert not result.exact and result.mean_power_mw == pytest.approx(DEFAULT.powers_mw[14])


def test_max_min_has_no_score_where_each_sample_has_a_user_without_a_signal():
    signal, interference, noise = made_up(samples=40)
    signal[np.arange(40), np.arange(40) % 3] = 0
    scenario = Scenario(recorded_gains=RecordedGains(signal, interference, noise), objective="max-min")
    result = solvers.evaluate(scenario, solvers.full_power_policy(scenario))
    assert result.score is None and "No score" in str(result)
