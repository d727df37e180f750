import math

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

from vrcli.kernels import trace_kernel
from vrcli.kernels.sobol import directions, draw_sobol
from vrcli.kernels.streams import Stream, philox

# The known answers that Salmon, Moraes, Dror and Shaw publish with Random123.
PHILOX_ANSWERS = [
    ([0] * 4, [0, 0], [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
    ([0xFFFFFFFF] * 4, [0xFFFFFFFF] * 2, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
    (
        [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
        [0xA4093822, 0x299F31D0],
        [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
    ),
]


@pytest.mark.parametrize(("counter", "key", "answer"), PHILOX_ANSWERS)
def test_philox_known_answers(counter, key, answer):
    def body(_, words):
        *block, both = (word.bits() for word in words)
        return [(word & 0xFFFFFFFF).as_float() for word in philox(block, both)]

    words = np.array([*counter, key[0] | key[1] << 32], np.uint64).view(float)
    assert (
        trace_kernel(body, [5])(np.repeat(words[:, None], 32, axis=1))[:, 0].view(np.uint64).tolist()
        == answer
    )


@pytest.mark.parametrize(("law", "distribution"), [("gaussian", "norm"), ("exponential", "expon")])
def test_continuous_laws(law, distribution):
    assert stats.kstest(Stream("law").draw(law, 8, 3, 0, 1 << 14).ravel(), distribution).pvalue > 1e-3


@pytest.mark.parametrize(
    ("law", "chances"),
    [("sign", {-1: 1 / 2, 1: 1 / 2}), ("three_point", {-math.sqrt(3): 1 / 6, 0: 2 / 3, math.sqrt(3): 1 / 6})],
)
def test_discrete_laws(law, chances):
    values, counts = np.unique(Stream("law").draw(law, 8, 5, 0, 1 << 14), return_counts=True)
    assert values.tolist() == list(chances)
    assert stats.chisquare(counts, counts.sum() * np.array(list(chances.values()))).pvalue > 1e-3


@pytest.mark.parametrize("law", ["gaussian", "three_point", "sign", "exponential"])
def test_rows_streams_and_their_squares_are_uncorrelated(law):
    paths = 1 << 15
    rows = np.concatenate([Stream("a").child(k).draw(law, 6, 3, 0, paths).reshape(-1, paths) for k in (1, 2)])
    for values in (rows, rows**2)[: 1 if law == "sign" else 2]:
        assert abs(np.corrcoef(values) - np.eye(len(rows))).max() < 4.5 / math.sqrt(paths)


def test_a_path_does_not_depend_on_the_tile_it_is_drawn_in():
    stream, far = Stream("tiles"), 1 << 40
    whole = stream.draw("gaussian", 5, 2, far, 256)
    np.testing.assert_array_equal(stream.draw("gaussian", 3, 2, far + 64, 32), whole[:3, :, 64:96])
    assert not np.isin(stream.draw("gaussian", 5, 2, 0, 256), whole).any()


def test_sobol_directions_give_scipys_points():
    numbers, points = directions(200), stats.qmc.Sobol(200, scramble=False, bits=32).random(1024)
    for k in range(10):
        digits = [int(f"{value:032b}"[::-1], 2) / 2**32 for value in numbers[:, k].tolist()]
        # SciPy goes in Gray code order, where point 2^(k+1) − 1 has the single bit k.
        np.testing.assert_array_equal(digits, points[2 ** (k + 1) - 1])


def test_each_scrambling_is_a_net():
    uniforms = ndtr(draw_sobol("gaussian", Stream("net"), range(6), 32 * 256, 32 * 256))
    for points in uniforms.reshape(6, 256, 32).transpose(2, 0, 1):
        assert (np.sort((points * 256).astype(int)) == np.arange(256)).all()
        assert len({*zip(*(points[:2] * 16).astype(int), strict=True)}) == 256


def test_a_sobol_point_is_uniform_over_scramblings():
    first = [draw_sobol("gaussian", Stream(f"seed {k}"), range(3), 0, 32) for k in range(100)]
    for coordinate in np.concatenate(first, axis=1):
        assert stats.kstest(coordinate, "norm").pvalue > 1e-3
