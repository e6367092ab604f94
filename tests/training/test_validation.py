import pytest
import torch

from learned_motion.networks.architectures import make_network
from learned_motion.training.samples import GeneratedPairs
from learned_motion.training.settings import ValidationSettings
from learned_motion.training.validation import Validator, merit


class Answer(torch.nn.Linear):
    def __init__(self, answer):
        super().__init__(1, 1)
        self.answer = answer

    def forward(self, moving, fixed):
        return self.answer(moving)


def _validator(reconstructions, shape=(32, 32)):
    settings = ValidationSettings(batches=1, reconstructions=reconstructions)
    return Validator(GeneratedPairs(shape, clean=True), settings, batch_size=4)


def test_the_true_velocity_has_no_error_and_a_wild_one_folds():
    validator = _validator(0)
    exact, _ = validator(Answer(lambda _: validator.pairs.velocity))
    assert (exact["field_error"], exact["folded_voxels"], exact["score"]) == (0, 0, 1)
    assert exact["mismatch"] < 0.5
    wild, _ = validator(Answer(lambda _: 8 * torch.randn(4, 2, 32, 32)))
    assert wild["folded_voxels"] > 10
    assert wild["score"] < -1


@pytest.mark.parametrize("shape", [(32, 32), (8, 16, 16)])
def test_registering_wins_a_share_of_the_gain_and_ignoring_the_motion_loses(shape):
    validator = _validator(1, shape)
    still, _ = validator(Answer(lambda image: torch.cat([0 * image] * len(shape), 1)))
    assert still["field_error"] == pytest.approx(still["field_size"])
    assert still["mismatch"] == pytest.approx(1)
    # Untrained, the default network is a plain registration.
    found, _ = validator(make_network("default", {"ndim": len(shape)}))
    assert still["gain_share"] < 0
    assert len(shape) == 3 or 0 < found["gain_share"] < 1.2
    for monitor in ("score", "field_error", "gain_share", "mismatch"):
        assert merit(found, monitor) > merit(still, monitor)
