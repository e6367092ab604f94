import numpy as np
import pytest

from learned_motion.acquisitions.events.events import Events
from learned_motion.acquisitions.events.pairs import PairTable
from learned_motion.acquisitions.events.scanner import CrystalScanner
from learned_motion.acquisitions.events.timing import TimeOfFlight
from learned_motion.corrections.randoms import Randoms


@pytest.mark.parametrize(("delayeds", "error"), [(300_000, 0.07), (1_000, 0.45)])
def test_randoms_follow_the_singles_with_far_less_noise_than_the_delayeds(rings, delayeds, error):
    random = np.random.default_rng(0)
    places = rings(300, 100, 96, 8).reshape(8, 96, 3).transpose(1, 0, 2).reshape(-1, 3)
    gaps = np.abs(np.arange(12)[:, None] - np.arange(12))
    groups = np.where(np.minimum(gaps, 12 - gaps) >= 3, 0, -1).astype(np.int32)
    pairs = PairTable(np.full(12, 64), groups, [np.ones((1, 1), np.float32)])
    own = random.uniform(0.6, 1, len(places)) * (np.arange(len(places)) >= 64)
    scanner = CrystalScanner(places, own, pairs, TimeOfFlight.from_edges([-90, 0, 30], 60))
    singles = own * (1 + places[:, 2] / 600) * random.uniform(0.8, 1.2, len(places))
    a, b = np.tril_indices(len(places), -1)
    truth = singles[a] * singles[b] * (scanner.geometric(a, b) > 0)
    a, b, truth = a[truth > 0], b[truth > 0], truth[truth > 0] / truth.sum()
    drawn = random.choice(len(a), delayeds, p=truth)

    randoms = Randoms.from_delayeds(scanner, Events.of(a[drawn], b[drawn]))
    first_bin = randoms.scaled(2).at(Events.of(a, b))
    expected = 2 * 0.75 * delayeds * truth
    assert first_bin.sum() == pytest.approx(expected.sum(), rel=0.01)
    assert np.linalg.norm(first_bin - expected) / np.linalg.norm(expected) < error
    assert first_bin.min() > 0


@pytest.mark.parametrize("timed", [True, False])
def test_without_delayeds_the_singles_shape_the_randoms_and_far_prompts_scale_them(rings, timed):
    random, places = np.random.default_rng(0), rings(300, 100, 96, 4)
    tof = TimeOfFlight.from_edges(np.linspace(-300, 300, 12), 60) if timed else None
    scanner, singles = CrystalScanner.of(places, tof=tof), 1 + places[:, 0] / 100
    a, b = random.choice(len(places), (2, 200_000), p=singles / singles.sum())
    randoms = Events.of(a, b, random.integers(11 if timed else 1, size=len(a)))[a != b]
    # The trues come from the axis, so they join opposite crystals in the middle bin.
    first = random.integers(96, size=300_000)
    trues = first, (first + 48) % 96, np.full(len(first), 5 * timed)
    columns = zip(trues, (randoms.first, randoms.second, randoms.tof), strict=True)

    found = Randoms.from_prompts(scanner, Events.of(*map(np.concatenate, columns)), singles)
    assert found.total == pytest.approx(len(randoms), rel=0.04)
    assert found.singles / found.singles.mean() == pytest.approx(singles, rel=1e-4)
