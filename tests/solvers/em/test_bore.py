import numpy as np

import learned_motion as lm


def test_randoms_make_no_hot_spots_among_the_detectors(volume, solve):
    geometry = volume.geometry
    grid = geometry.centred_grid((11, 33, 33), (4.0, 4.0, 4.0))
    randoms = np.random.default_rng(0).poisson(0.05, geometry.sinogram_shape())
    study = lm.Study((lm.Gate(randoms, geometry),), grid)
    image = solve(study, "none", prior="none", iterations=5).image.sum(0)
    radii = 4 * np.hypot(*np.indices((33, 33)) - 16)
    assert image[radii < 40].any()
    assert not image[radii > geometry.scanner.inner_radius - 4].any()
