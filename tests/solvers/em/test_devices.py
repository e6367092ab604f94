"""Whole jobs on a stand-in for a card."""

import pytest

import learned_motion as lm


@pytest.mark.parametrize(
    ("scan", "options", "tolerance"),
    [
        # Registration amplifies the differences in rounding.
        (3, {"motion": "learned", "n_init": 4}, 0.02),
        (2, {"motion": "given", "prior": "tv", "action": "mass", "resolution_mm": 4}, 1e-4),
        (2, {"motion": "given", "prior": "gaussian", "method": "mlem", "reference": 1}, 1e-4),
    ],
    ids=["learned", "given", "mlem"],
    indirect=["scan"],
)
def test_another_device_gives_the_cpus_image(scan, difference, card, options, tolerance):
    study = scan.study((1, 2), (0, 2), factors=True)
    options = {"iterations": 1, "subsets": 1, "check": options["motion"] == "given", **options}
    remote = lm.reconstruct(study, device=card.name, **options)
    assert remote.image.is_cpu
    assert difference(remote.gates, lm.reconstruct(study, **options).gates) < tolerance
