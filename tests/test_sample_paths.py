"""`model.paths` and `vrmc paths`."""

import csv
import math
import tracemalloc
from statistics import NormalDist

import matplotlib.style
import numpy as np
import pytest
from study_support import vrmc

import vrcli

WIENER = {"sde": {"equations": "dX = dW", "initial": {"X": 0}, "horizon": 1}}


def with_sde(source, **keys):
    return source | {"sde": source["sde"] | keys}


def has_mean(sample, mean, slack=0.0):
    return (
        abs(sample.mean(axis=0) - mean) <= 4 * sample.std(axis=0) / len(sample) ** 0.5 + slack + 1e-12
    ).all()


def test_paths_have_the_joint_law_of_the_process():
    paths = vrcli.load(WIENER).paths(20_000, times=[0, 0.3, 1])
    x = paths["X"]
    assert paths.times.tolist() == [0, 0.3, 1] and x.shape == (20_000, 3) and list(paths) == ["X"]
    assert has_mean(x**2, [0, 0.3, 1]) and has_mean(x[:, 1] * x[:, 2], 0.3)
    assert np.array_equal(vrcli.load(WIENER).paths(5, times=[0, 0.3, 1])["X"], x[:5])
    assert not np.array_equal(vrcli.load(WIENER, set={"seed": 1}).paths(5, times=[0, 0.3, 1])["X"], x[:5])


def test_the_steps_follow_the_dynamics_and_not_the_times_asked_for():
    """This oscillator keeps a radius of 1, and turns through 30 radians."""
    equations = ["dx = -y*(x^2 + y^2) dt", "dy = x*(x^2 + y^2) dt"]
    paths = vrcli.load(with_sde(WIENER, equations=equations, initial={"x": 1, "y": 0}, horizon=30)).paths(
        1, [30]
    )
    assert paths["x"][0, 0] == pytest.approx(math.cos(30), abs=0.003) and not paths.warnings


def test_indexed_states_definitions_events_and_jumps():
    source = with_sde(WIENER, equations="dX[i] = i dt + dW[i] for i in 1..2", initial={"X": 0, "N": 0}) | {
        "define": {"total": "X[1] + X[2]"},
        "events": [{"rate": 3, "set": {"N": "N + 1"}}, {"at": 1 / 3, "set": {"X[1]": "X[1] + 10"}}],
    }
    paths = vrcli.load(source).paths(2000)
    t = paths.times
    assert len(t) == 202 and paths["X"].shape == (2000, 202, 2)
    assert np.array_equal(paths["X"][..., 1], paths["X[2]"])
    assert has_mean(paths["total"], 3 * t + 10 * (t >= 1 / 3)) and has_mean(paths["N"][:, ::20], 3 * t[::20])
    with pytest.raises(KeyError, match="Did you mean 'total'"):
        paths["totl"]


def test_an_open_horizon_ends_when_most_paths_have_stopped():
    """The time for 20t + W to reach 1 has the inverse Gaussian law."""
    source = with_sde(WIENER, equations="dX = 20 dt + dW", horizon="inf")
    paths = vrcli.load(source | {"events": {"when": "X >= 1", "stop": True}}).paths(4000)
    stopped, middle, phi = paths["stopped"], paths.times[140], NormalDist().cdf
    tail = math.exp(40) * math.erfc((1 + 20 * middle) / (2 * middle) ** 0.5) / 2
    assert has_mean(stopped[:, 140], phi((20 * middle - 1) / middle**0.5) + tail)
    assert 0.9 < stopped[:, -1].mean() < 0.995 and paths["X"][stopped == 1] == pytest.approx(1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"count": 10**9}, "GiB of memory.*at most"),
        ({"count": 0}, "whole number"),
        ({"count": 2.5}, "whole number"),
        ({"times": [0.5, 0.2]}, "increase"),
        ({"times": [0, 2]}, "after the horizon"),
        ({"times": [math.nan]}, "list of"),
        ({"names": "Y"}, "no variable 'Y'"),
        ({"steps": 10**7}, "number of steps"),
    ],
)
def test_bad_requests_are_refused(arguments, message):
    with pytest.raises(vrcli.ConfigError, match=message):
        vrcli.load(WIENER).paths(**arguments)


def test_the_command_writes_each_kind_of_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = with_sde(WIENER, equations="dfile = dW", initial={"file": 0})
    (config := tmp_path / "a$b$.yaml").write_text(repr(source))
    expected = vrcli.load(source).paths(3, times=2)["file"]
    for out in (["--out", "p.csv"], ["--out", "p.npz"], ["--out", "p.svg"], []):
        result = vrmc("paths", config, "--count", 3, "--times", 2, *out)
        assert result.exit_code == 0 and "3 paths of a$b$" in result.stdout
    header, *lines = csv.reader((tmp_path / "p.csv").read_text().splitlines())
    assert header == ["path", "t", "file"] and lines[4][:2] == ["2", "0.5"]
    assert [float(line[2]) for line in lines] == expected.ravel().tolist()
    with np.load("p.npz") as saved:
        assert np.array_equal(saved["file"], expected) and saved["times"].tolist() == [0, 0.5, 1]
    assert "<svg" in (tmp_path / "p.svg").read_text()
    assert (tmp_path / "a$b$_paths.png").read_bytes().startswith(b"\x89PNG")
    for bad in (["--out", "p.pdf"], ["--out", "missing/p.png"], ["--count", 10**12]):
        assert vrmc("paths", config, *bad).exit_code == 2
    assert len(list(tmp_path.iterdir())) == 5


def test_a_picture_ignores_the_users_matplotlib_settings():
    paths = vrcli.load(WIENER).paths(10, 4)
    usual = paths._repr_png_()
    with matplotlib.style.context(
        ["dark_background", {"text.usetex": True, "axes.formatter.use_mathtext": True}]
    ):
        assert paths._repr_png_() == usual
        assert matplotlib.rcParams["text.usetex"]


def test_a_picture_makes_no_copy_of_the_paths(tmp_path):
    model = vrcli.load(WIENER)
    model.paths(10, 4).save(tmp_path / "imports.png")
    paths = model.paths(20_000, 100)
    tracemalloc.start()
    paths.save(tmp_path / "paths.png")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < paths["X"].nbytes / 2
