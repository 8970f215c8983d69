import pickle

import gymnasium as gym
import numpy as np
import pytest
from support import DEFAULT, ID, reference

import solvers
from massive_mimo_env import Scenario
from solvers.plots import plot_policies, save_figure


@pytest.mark.parametrize("scenario", [DEFAULT, reference("slack"), Scenario(cells=1, link_states=1, power_levels=1)])
def test_frames_follow_the_slot(scenario):
    env = gym.make(ID, scenario=scenario, render_mode="rgb_array")
    env.reset(seed=0)
    first = env.render()
    env.step([0] * scenario.users)
    second = env.render()
    assert (second.shape, second.dtype) == ((720, 960, 3), np.uint8)
    assert (first != second).any()
    assert (pickle.loads(pickle.dumps(env)).render() == second).all()


def test_text_shows_the_slot_that_was_played():
    env = gym.make(ID, render_mode="ansi")
    bins, _ = env.reset(seed=0)
    info = env.step([19, 0])[4]
    strong, weak = (line.split() for line in env.render().splitlines()[2:])
    assert strong[2:] == ["100", f"{info['rates'][0]:.3f}", "9.500", "met", str(bins[0]), "|", str(bins[1])]
    assert (weak[2], weak[5]) == ("0.01", "below")


def test_human_mode_without_a_display_prints(capsys):
    env = gym.make(ID, render_mode="human")
    env.reset(seed=0)
    env.step([5, 5])
    env.close()
    assert "Energy efficiency" in capsys.readouterr().out


def test_a_vector_env_renders_a_frame_per_env():
    env = gym.make_vec(ID, 2, render_mode="ansi")
    env.reset(seed=0)
    env.step([[0, 0], [19, 19]])
    assert "below" in env.render()[0]
    assert len(set(env.render())) == 2


def test_record_video(tmp_path):
    pytest.importorskip("moviepy")
    env = gym.wrappers.RecordVideo(gym.make(ID, render_mode="rgb_array"), str(tmp_path / "v"), lambda _: True)
    env.reset(seed=0)
    env.step([5, 5])
    env.close()
    (video,) = (tmp_path / "v").glob("*.mp4")
    assert video.stat().st_size > 5000


def test_the_policy_plot_shows_each_policys_powers(tmp_path):
    policies = {"$rule^$": lambda bins: 5 * bins[:, [0, 2]], "full": solvers.full_power_policy(ID)}
    figure = plot_policies(ID, policies)
    by_direct_link, by_interference = figure.axes[:2]
    assert by_direct_link.lines[0].get_ydata() == pytest.approx(DEFAULT.powers_mw[[0, 5, 10, 15]])
    assert np.ptp(by_interference.lines[0].get_ydata()) < 1e-12
    assert by_direct_link.lines[1].get_ydata() == pytest.approx(100)
    save_figure(figure, tmp_path / "p.png")
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
