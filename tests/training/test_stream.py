from collections import Counter, defaultdict
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
import pytest
import torch

from data_synth.fields import deform, integrate, random_field, random_velocity
from learned_motion.training.samples import GeneratedPairs, Source, random_symmetry
from learned_motion.training.settings import DataSettings
from learned_motion.training.stream import SampleStream


@dataclass
class Numbered(Source):
    """Samples that are filled with their own number. One megabyte holds 51 of them."""

    shape: tuple = (32, 32)
    made: Counter = field(default_factory=Counter)

    def __getitem__(self, seed):
        self.made[seed[-1]] += 1
        return torch.full((5, *self.shape), float(seed[-1]))


def _images(steps, workers=0, **position):
    settings = DataSettings(batch_size=3, workers=workers)
    stream = SampleStream(GeneratedPairs((16, 16)), settings, **{"seed": 0, **position})
    return torch.stack([batch.moving for batch in islice(stream, steps)])


def test_the_stream_depends_on_seed_rank_and_step_alone():
    whole = _images(6)
    assert _images(2, first_step=4).equal(whole[4:])
    assert _images(6, workers=2).equal(whole)
    for other in (_images(6, rank=1), _images(6, seed=1)):
        brightest = (set(part.flatten(2).amax(2).flatten().tolist()) for part in (whole, other))
        assert set.isdisjoint(*brightest)


@pytest.mark.parametrize("reuse", [1, 2, 4])
def test_each_pair_is_made_once_and_reused_at_distant_steps_within_the_cache(reuse):
    source, uses = Numbered(), defaultdict(list)
    settings = DataSettings(batch_size=2, workers=0, reuse=reuse, cache_mb=1)
    for step, batch in enumerate(islice(SampleStream(source, settings, seed=0), 600)):
        for number in batch.support[:, 0, 0, 0].int().tolist():
            uses[number].append(step)
    assert set(source.made.values()) == {1}
    assert len(uses) == 1200 // reuse
    for number in range(100, 200):
        assert len(uses[number]) == reuse
        assert (np.diff(uses[number]) >= 25).all()
    alive = [sum(steps[0] <= step < steps[-1] for steps in uses.values()) for step in range(600)]
    assert max(alive) <= 51


@pytest.mark.parametrize("shape", [(24, 24), (20, 26), (12, 14, 14)])
def test_a_symmetry_keeps_the_velocity_true(shape):
    rng = np.random.default_rng(0)
    moving, velocity = random_field(1, shape, rng, 4), random_velocity(shape, rng, 10, 1.0)
    sample = torch.cat([moving, deform(moving, integrate(velocity)), moving, velocity])
    inner, before, seen = (0, *[slice(3, -3)] * len(shape)), sample.clone(), set()
    for _ in range(24):
        moving, fixed, _, velocity = random_symmetry(sample, rng).split([1, 1, 1, len(shape)])
        left = (deform(moving, integrate(velocity)) - fixed)[inner].norm()
        assert left < 0.25 * (moving - fixed)[inner].norm()
        seen.add(velocity.numpy().tobytes())
    assert len(seen) >= 7
    assert sample.equal(before)
