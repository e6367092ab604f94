import pytest
import torch

import learned_motion as lm


def image(scene, values):
    """Put the first voxel at the origin, so that a cropped image stays in place."""
    return lm.Image(values, lm.Grid(values.shape, scene.spacing, [0] * values.ndim))


def test_only_the_overlap_is_compared(scene):
    half = scene.shape[0] // 2
    moving, fixed = scene.seen(0, counts=30)[:half], scene.seen(-3, counts=30)
    field = lm.register(image(scene, moving), image(scene, fixed)).motion.in_voxels(0)
    errors = (field - scene.field(-3)).norm(dim=0)
    assert errors[:half][scene.body[:half]].mean() < 0.5


def test_mass_may_leave_an_image_that_cuts_through_the_object(scene):
    half, whole = scene.shape[0] // 2, scene.seen(0)
    moving, fixed = image(scene, whole[:half]), image(scene, whole[2 : half + 2])
    field = lm.register(moving, fixed, action="mass").motion.in_voxels(0)
    assert field[0][scene.body[2 : half + 2]].mean() == pytest.approx(2, abs=0.4)


def test_the_padding_of_a_ct_is_no_anatomy(scene):
    ct = 1000 * scene.seen(0).clamp(max=1.2) - 1000
    padded = ct.clone()
    padded[..., :2] = -3024
    assert lm.register(image(scene, padded), image(scene, ct)).checks[0].max_displacement_mm < 0.1


def test_a_blank_frame_stays_still_and_cannot_be_the_reference(scene):
    frames = torch.stack([scene.seen(0), 0 * scene.seen(0), scene.seen(2)])
    series = lm.Image(frames, lm.Grid(scene.shape, scene.spacing))
    found = lm.register(images=series)
    assert not found.motion.displacement[1].any()
    assert (found.warped.values[2] - frames[0]).norm() < 0.4 * (frames[2] - frames[0]).norm()
    with pytest.raises(lm.InputError, match=r"frame 1 is blank.*reference=0"):
        lm.register(images=series, reference=1)
