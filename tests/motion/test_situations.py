"""Turns, missing data, changing contrast and sliding organs. Inputs are formulas or scipy's."""

import numpy as np
import pytest
import SimpleITK
import torch
from scipy import ndimage

import learned_motion as lm
from data_synth.abdomen import breathing_pair
from learned_motion.cli.main import main
from learned_motion.core.motion import voxel_sizes
from learned_motion.deform.fields import inverse
from learned_motion.motion.estimators.contrast import ChangingContrast
from learned_motion.motion.missing import background, measured


def head(ndim, degrees=0.0, shift=0.0, seed=0, counts=200):
    """Return a head that is turned and shifted, its grid, and where its points went, in mm."""
    grid = lm.Grid((24, 32, 28)[-ndim:], (6.0,) * 3) if ndim == 3 else lm.Grid((56, 56), (3.5,) * 2)
    points = np.moveaxis(np.indices(grid.shape), 0, -1) * grid.spacing + grid.origin
    cos, sin, turn = np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), np.eye(ndim)
    turn[-2:, -2:] = [[cos, -sin], [sin, cos]]
    source = (points - shift) @ turn
    radii = np.array([55, 75, 60][-ndim:])
    values = 1 / (1 + np.exp(15 * (np.linalg.norm(source / radii, axis=-1) - 1)))
    for centre in np.random.default_rng(0).uniform(-0.5, 0.5, (9, ndim)) * radii:
        values += np.exp(-((source - centre) ** 2).sum(-1) / 150)
    values = np.random.default_rng(seed).poisson(counts * values)
    moves = np.moveaxis(points @ turn.T + shift - points, -1, 0)
    inside = np.linalg.norm(points / radii, axis=-1) < 1
    return lm.Image(torch.tensor(values).float(), grid), torch.tensor(moves).float(), inside


def scanned(frames, grid, counts=4e5):
    angles = tuple(np.linspace(0, np.pi, 60, endpoint=False))
    geometry = lm.ParallelGeometry(angles, 3 * grid.shape[-1] // 2, grid.spacing[-1])
    clean = [lm.make_projector(geometry, grid)(frame).numpy() for frame in frames]
    random = np.random.default_rng(1)
    data = [random.poisson(one * counts / clean[0].sum()).astype("float32") for one in clean]
    return lm.Study(grid=grid, gates=tuple(lm.Gate(data=one, geometry=geometry) for one in data))


def filling_heart(shifts):
    """Return frames in which the blood pool fades while the wall fills, and the heart's mask."""
    grid = lm.Grid((64, 64), (4.0, 4.0))
    y, x = (np.indices(grid.shape) - 31.5) * 4

    def disc(dy, dx, radii):
        return np.clip((1 - np.hypot(dy / radii[0], dx / radii[1])) * min(radii) / 4 + 0.5, 0, 1)

    frames = []
    for (down, right), pool, wall in zip(shifts, (8, 6, 5, 4), (1, 2, 3, 4), strict=True):
        v, u = y - down, x - right
        image = disc(v, u, (85, 110)) - 0.7 * disc(v, u + 55, (50, 30))
        image += (wall - image) * disc(v + 10, u - 25, (42, 42))
        frames.append(image + (pool - image) * disc(v + 10, u - 25, (29, 29)))
    return torch.tensor(np.stack(frames)).float(), grid, np.hypot(y + 10, x - 25) < 42


class Centres(lm.MotionEstimator):
    """The manual's example: it matches the centres of mass."""

    def estimate(self, images, grid, reference, **evidence):
        places = torch.stack(torch.meshgrid(*map(torch.arange, grid.shape), indexing="ij"))
        mass = images.flatten(1) - images.min()
        centres = mass @ places.flatten(1).T.to(mass) / mass.sum(1, keepdim=True)
        shifts = (centres[reference] - centres).view(len(images), -1, *[1] * grid.ndim)
        return lm.Motion.from_voxels(grid, shifts.expand(-1, -1, *grid.shape))


QUICK = {"prior": "none", "iterations": 1, "uncorrected": False}
SHIFTS = [(0, 0), (4.5, -4), (-6, 0), (3, 5)]


@pytest.mark.parametrize(
    ("ndim", "degrees", "motion"),
    [(2, 5, "iterative"), (2, 120, "learned"), (3, 20, "learned"), (2, 120, Centres())],
)
def test_a_turn_is_found_whole(ndim, degrees, motion):
    turned, moves, inside = head(ndim, degrees, shift=3.0, seed=1)
    found = lm.register(turned, head(ndim)[0], motion=motion)
    assert (found.motion.displacement[0] - moves).norm(dim=0)[inside].mean() < 0.5
    assert found.checks[0].verdict == "accepted"


def test_a_series_turns_back_and_its_inverse_turns_forth(tmp_path):
    (fixed, _, inside), (turned, moves, _) = head(2), head(2, 25, seed=1)
    found = lm.register(
        images=lm.Image(torch.stack([turned.values, fixed.values]), fixed.grid), reference=1
    )
    assert (found.motion.displacement[0] - moves).norm(dim=0)[inside].mean() < 0.5
    assert (found.inverse.displacement[0] - head(2, -25)[1]).norm(dim=0)[inside].mean() < 0.5
    assert not found.motion.displacement[1].any()
    loaded = lm.load_result(found.save(tmp_path / "out"))
    torch.testing.assert_close(loaded.inverse.displacement, found.inverse.displacement)


@pytest.mark.parametrize("motion", ["learned", Centres()])
def test_a_head_that_turns_between_gates_is_reconstructed(motion):
    poses = [head(2, degrees, counts=1e4) for degrees in (0, 8, -20)]
    study = scanned([pose[0].values for pose in poses], poses[0][0].grid)
    result = lm.reconstruct(study, motion=motion, **QUICK)
    for field, degrees in zip(result.motion.displacement, (0, -8, 20), strict=True):
        assert (field - head(2, degrees)[1]).norm(dim=0)[poses[0][2]].mean() < 0.7
    assert "rigid" in result.notes[-1]


def test_headers_far_apart_give_fields_that_simpleitk_applies_both_ways(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fixed, moving = head(3)[0], head(3, 10, seed=1)[0]
    away = lm.Grid(moving.grid.shape, moving.grid.spacing, (400.0, -300.0, 250.0))
    lm.save_image(fixed, "fixed.nii")
    lm.save_image(lm.Image(moving.values, away), "moving.nii")
    assert main(["register", "moving=moving.nii", "fixed=fixed.nii", "out=out"]) == 0
    for source, target, name in (("moving", "fixed", ""), ("fixed", "moving", "_inverse")):
        field = SimpleITK.ReadImage(f"out/displacement{name}.nii.gz", SimpleITK.sitkVectorFloat64)
        source, target = (SimpleITK.ReadImage(f"{it}.nii") for it in (source, target))
        moved = SimpleITK.Resample(source, target, SimpleITK.DisplacementFieldTransform(field))
        moved, target = map(SimpleITK.GetArrayFromImage, (moved, target))
        assert np.linalg.norm(moved - target) < 0.12 * np.linalg.norm(target)
        if not name:
            np.testing.assert_allclose(lm.load_image("out/warped.nii.gz").values, moved, atol=0.5)
    lm.load_result("out").save("again")
    before, after = (
        SimpleITK.ReadImage(f"{it}/displacement_inverse.nii.gz") for it in ("out", "again")
    )
    assert after.GetOrigin() == pytest.approx(before.GetOrigin())
    np.testing.assert_allclose(*map(SimpleITK.GetArrayFromImage, (after, before)), atol=1e-3)


def test_images_apart_that_match_nowhere_are_refused():
    fixed = head(2)[0]
    noise = torch.rand(fixed.grid.shape, generator=torch.Generator().manual_seed(0))
    other = lm.Image(noise, lm.Grid(fixed.grid.shape, fixed.grid.spacing, (900.0, 0.0)))
    with pytest.raises(lm.InputError, match="no rigid motion was found"):
        lm.register(other, fixed)


@pytest.mark.parametrize("filler", [0.0, float("nan")])
@pytest.mark.parametrize("size", [0, 2])
def test_a_shorter_field_of_view_is_missing_not_dark(scene, filler, size):
    grid, cut = lm.Grid(scene.shape, scene.spacing), 3 * scene.shape[0] // 5
    moving, fixed = scene.seen(0, counts=40), scene.seen(size, counts=40)
    moving[cut:] = filler
    found = lm.register(lm.Image(moving, grid), lm.Image(fixed, grid))
    errors = (found.motion.in_voxels(0) - scene.field(size)).norm(dim=0)
    assert errors[: cut - 2][scene.body[: cut - 2]].mean() < 0.35
    assert found.warped.values.isfinite().all()


def test_the_average_leaves_out_what_a_frame_did_not_measure(scene):
    frames = torch.stack([scene.seen(0)] * 3)
    frames[1, scene.shape[0] // 2 :] = 0
    frames[2, 5:9, 5:15] = float("nan")
    found = lm.register(images=lm.Image(frames, lm.Grid(scene.shape, scene.spacing)), motion="none")
    torch.testing.assert_close(found.average.values, frames[0], atol=1e-4, rtol=1e-4)


def test_padding_is_told_from_an_empty_background():
    y, x = np.indices((64, 64)) - 31.5
    noisy = torch.tensor(np.random.default_rng(0).poisson(50, (64, 64))).float()
    disc = noisy * torch.tensor(np.hypot(y, x - 3) < 22)
    assert measured(disc).all()
    assert measured(torch.tensor((abs(y) < 10) & (abs(x) < 20)).float()).all()
    for image, beyond in [(disc, y > 6), (disc, y + 0.4 * x > 4), (noisy, np.hypot(y, x) > 31)]:
        known = measured(image * torch.tensor(~beyond))
        assert known[~beyond].float().mean() > 0.97
        assert known[beyond & (image > 0).numpy()].float().mean() < 0.05


def test_what_comes_from_beyond_a_ct_is_air():
    fixed, moving = (head(2, shift=shift, counts=1e4)[0] for shift in (0.0, 7.0))
    fixed, moving = (lm.Image(it.values / 10 - 1000, it.grid) for it in (fixed, moving))
    found = lm.register(moving, fixed)
    assert (found.warped.values - fixed.values).abs().max() < 150
    everywhere = torch.ones(fixed.grid.shape, dtype=torch.bool)
    assert background(fixed.values / 500, everywhere) == pytest.approx(-2, abs=0.01)
    assert background(fixed.values + 1000, everywhere) == 0


@pytest.mark.parametrize("motion", ["learned", "iterative", Centres()])
def test_a_change_of_contrast_is_not_motion_in_a_study(motion):
    frames, grid, heart = filling_heart([(0, 0)] * 4)
    still = lm.reconstruct(scanned(frames, grid), motion=motion, **QUICK)
    assert still.motion.displacement.norm(dim=1)[:, heart].max() < 1
    moved = lm.reconstruct(scanned(filling_heart(SHIFTS)[0], grid), motion=motion, **QUICK)
    errors = moved.motion.displacement + torch.tensor(SHIFTS)[..., None, None]
    assert errors.norm(dim=1)[:, heart].mean(1).max() < 1.5
    assert "contrast changes" in moved.notes[-1]


def test_a_change_of_contrast_is_not_motion_in_a_series():
    frames, grid, heart = filling_heart(SHIFTS)
    noisy = torch.poisson(30 * frames, torch.Generator().manual_seed(0))
    errors = lm.register(images=lm.Image(noisy, grid)).motion.displacement
    errors = errors - torch.tensor(SHIFTS)[..., None, None]
    assert errors.norm(dim=1)[:, heart].mean(1).max() < 1.5


def test_a_beating_heart_is_not_taken_for_a_change_of_contrast():
    heart = lm.simulate("heart", size=24, gates=4, counts=1)
    found = lm.register(images=lm.Image(heart.truth, heart.study.grid), check=False)
    assert not any("contrast" in note for note in found.notes)
    sizes, body = voxel_sizes(heart.study.grid, heart.truth), heart.truth[0] > heart.truth.mean()
    truth = inverse(heart.motion.displacement / sizes) * sizes
    before, after = (it.norm(dim=1)[:, body] for it in (truth, found.motion.displacement - truth))
    assert after.mean() < 0.55 * before.mean()


@pytest.mark.parametrize("smoothing", [0, 1.5])
def test_a_still_noisy_pair_gets_no_motion_unless_unchecked(scene, smoothing):
    grid = lm.Grid(scene.shape, scene.spacing)
    pair = [ndimage.gaussian_filter(scene.seen(0, counts=3).numpy(), smoothing) for _ in range(2)]
    pair = [lm.Image(torch.tensor(values), grid) for values in pair]
    checked, unchecked = (lm.register(*pair, check=check) for check in (True, False))
    assert (checked.checks[0].verdict, unchecked.checks[0].verdict) == ("rejected", "unchecked")
    assert not checked.motion.displacement.any()
    assert unchecked.motion.displacement.any()


def test_an_estimator_of_the_users_own_is_used_and_checked(scene):
    class Shifter(lm.MotionEstimator):
        def estimate(self, images, grid, reference, **evidence):
            assert not evidence["weights"][1, -1].any()
            displacement = torch.zeros(len(images), grid.ndim, *grid.shape)
            displacement[1, -1] = 7.0
            return lm.Motion(grid, displacement)

    grid, moving = lm.Grid(scene.shape, scene.spacing), scene.seen(0, counts=30)
    moving[-1] = float("nan")
    pair = lm.Image(moving, grid), lm.Image(scene.seen(0, counts=30), grid)
    raw = lm.register(*pair, motion=Shifter(), refine=False, check=False)
    torch.testing.assert_close(raw.motion.displacement[0, -1], torch.full(scene.shape, -7.0))
    assert lm.register(*pair, motion=Shifter(), refine=False).checks[0].verdict == "rejected"


@pytest.mark.parametrize(
    ("modality", "motion"), [("mri", "learned"), ("ct", "learned"), ("mri", Centres())]
)
def test_organs_slide_along_the_wall_without_folding(modality, motion):
    pair = breathing_pair(1, modality, spacing=(4.5, 4.5, 4.5))
    grid = lm.Grid(pair.fixed.shape, pair.spacing)
    found = lm.register(lm.Image(pair.moving, grid), lm.Image(pair.fixed, grid), motion=motion)
    errors = (found.motion.displacement[0] - pair.field).norm(dim=0)
    assert errors[pair.liver].mean() < 0.2 * pair.field.norm(dim=0)[pair.liver].mean()
    assert found.checks[0].min_jacobian > 0
    assert motion == "learned" or "slide" in found.notes[-1]


def test_a_ct_is_registered_to_a_pet_of_another_breath_within_a_voxel():
    scan = lm.simulate("torso", seed=3, gates=4)
    grid, body = scan.study.grid, scan.truth[2] > 0.5 * scan.truth.mean()
    ct = lm.Image(1000 * (torch.as_tensor(scan.study.mu_map) / scan.study.mu_map.max() - 1), grid)
    pet = lm.Image(torch.poisson(10 * scan.truth[2] / scan.truth[2][body].mean()), grid)
    truth = scan.motion.displacement[2]
    errors = lm.register(ct, pet).motion.displacement[0] - truth
    assert errors.norm(dim=0)[body].mean() < min(grid.spacing) < truth.norm(dim=0)[body].mean() / 3


@pytest.mark.parametrize("fault", ["shading", "skull", "spot"])
def test_what_only_one_image_shows_does_not_drag_the_body(fault):
    grid, random = lm.Grid((80, 88), (2.0, 2.0)), np.random.default_rng(0)
    y, x = np.indices(grid.shape) - np.array([40, 44])[:, None, None]
    radius = np.hypot(y / 27, x / 31)
    body = (radius < 1) * (1 + (ndimage.gaussian_filter(random.normal(size=grid.shape), 3) > 0))
    field = np.array([2.0, -1.5])[:, None, None] * np.exp(-(radius**2) / 2)
    fixed = ndimage.map_coordinates(1.0 * body, np.indices(grid.shape) + field, order=1)
    moving = {
        "shading": body * np.exp(x / 50),
        "skull": body + 2.5 * (abs(radius - 1.2) < 0.09),
        "spot": body + 200 * np.exp(-((y - 8) ** 2 + (x - 36) ** 2) / 5),
    }[fault]
    fixed += (fault == "spot") * 200 * np.exp(-(y**2 + (x - 36) ** 2) / 5)
    pair = (
        ndimage.gaussian_filter(it, 0.7) + random.normal(0, 0.03, it.shape)
        for it in (moving, fixed)
    )
    found = lm.register(*(lm.Image(torch.tensor(it).float(), grid) for it in pair))
    errors = found.motion.displacement[0] / 2 - torch.tensor(field)
    assert errors.norm(dim=0)[radius < 1].mean() < 0.5


def test_later_stages_keep_an_answer_that_they_could_not_find():
    """Fine stripes match again after each period, and blurred they show nothing."""
    grid, random = lm.Grid((96, 96), (1.0, 1.0)), np.random.default_rng(0)
    y, x = np.indices(grid.shape)
    bend = 1.5 * np.sin(y / 5) * np.sin(x / 7)
    fixed, moving = (
        torch.tensor(random.normal(3 + np.sin(u) + np.sin(y), 0.05)).float()
        for u in (x + 2 * np.pi + bend, x)
    )

    class Period(lm.MotionModel):
        def to_reference(self, points, state):
            return points - torch.tensor([0, 2 * np.pi * state.gate])

    class Knowing(lm.MotionEstimator):
        def estimate(self, images, grid, reference, **evidence):
            return Period()

    found = lm.register(
        lm.Image(moving, grid), lm.Image(fixed, grid), motion=Knowing(), check=False
    )
    errors = found.motion.displacement[0, 1] - torch.tensor(2 * np.pi + bend)
    assert errors[:, :-12].abs().mean() < 0.25 * np.abs(bend).mean()


@pytest.mark.parametrize("degrees", [0, 30])
def test_the_model_of_a_registration_takes_moving_points_to_the_fixed_image(degrees):
    moving, moves, inside = head(2, degrees, shift=4.0, seed=1)
    model = lm.register(moving, head(2)[0]).motion_model
    points = torch.tensor(np.argwhere(inside) * moving.grid.spacing + moving.grid.origin).float()
    reached = model.to_reference(points + moves[:, inside].T, lm.State(gate=0))
    assert (reached - points).norm(dim=1).mean() < 0.6


@pytest.mark.parametrize("shape", [(1, 24, 24), (2, 20, 20), (3, 5), (1, 30), (5, 6, 7)])
def test_thin_and_tiny_images_of_whole_numbers_are_registered(shape):
    frames = torch.randint(0, 9, (3, *shape), generator=torch.Generator().manual_seed(0))
    found = lm.register(images=lm.Image(frames, lm.Grid(shape, (2.0,) * len(shape))))
    assert found.average.values.isfinite().all()
    assert min(check.min_jacobian for check in found.checks) > 0


def slab_with_spot(spot, level, weight):
    """Tell whether four still frames, the last with a bright spot, seem to change contrast."""
    shape = (12, 16, 16)
    images = 1 + 0.15 * torch.randn(4, *shape, generator=torch.Generator().manual_seed(0))
    weights = torch.ones_like(images)
    images[(3, *spot)], weights[(slice(None), *spot)] = level, weight
    found = ChangingContrast().estimate(images, lm.Grid(shape, (4.0,) * 3), 0, weights=weights)
    return found.contrast_changes


def test_a_cut_patch_or_a_barely_seen_one_proves_no_change_of_contrast():
    corner, middle = np.s_[:3, :3, :3], np.s_[3:9, 5:11, 5:11]
    assert slab_with_spot(middle, 1.4, 1.0)
    assert not slab_with_spot(middle, 1.4, 0.22)
    assert not slab_with_spot(corner, 2.0, 1.0)


@pytest.mark.parametrize(("ndim", "side"), [(2, 64), (3, 32)])
def test_a_plain_ring_that_shrinks_is_not_taken_for_one_that_fills(ndim, side):
    radius = torch.tensor(np.linalg.norm(np.indices([side] * ndim) - (side - 1) / 2, axis=0))
    discs = [(size * side / 64 + 0.5 - radius.float()).clamp(0, 1) for size in (18, 13, 15, 8)]
    moving, fixed = discs[0] - 0.8 * discs[1], discs[2] - 0.8 * discs[3]
    grid = lm.Grid(moving.shape, (2.0,) * ndim)
    warped = lm.register(lm.Image(moving, grid), lm.Image(fixed, grid), labels=False).warped
    assert (warped.values - fixed).norm() < 0.25 * (moving - fixed).norm()
