import json
import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage

import learned_motion as lm
from learned_motion.acquisitions.cylindrical.geometry import CylindricalGeometry, Scanner, Segment
from learned_motion.acquisitions.events.tof_sinograms import TofGeometry
from learned_motion.api.check import check_study, map_aside
from learned_motion.cli.main import main

GRID = lm.Grid((48, 48), (8.0, 8.0))
BEAMS = lm.ParallelGeometry(tuple(np.arange(68) * np.pi / 68), 68, 8.0)
FAN = lm.FanGeometry(tuple(np.arange(60) * np.pi / 30), 80, 14.0, 600.0, 400.0)


def ellipse(y, x, height, width):
    rows, columns = np.indices(GRID.shape) - 23.5
    return ((rows - y) / height) ** 2 + ((columns - x) / width) ** 2 < 1


def chest(breath=0.0):
    """Return the activity and the mu-map of a body with one large lung, lying on a bed."""
    body, lung = ellipse(2, 0, 11 + breath, 16), ellipse(-1, -7, 6 + 2 * breath, 5)
    activity = body * (1 - 0.7 * lung) + 3 * ellipse(0, 5, 3, 3)
    mu_map = 0.096 * body * (1 - 0.7 * lung) + 0.03 * ellipse(16, 0, 1, 18)
    return torch.tensor(activity).float(), torch.tensor(mu_map).float()


MU = chest()[1]
PASSING = (-0.1 * lm.make_projector(BEAMS, GRID)(MU)).exp().numpy()
EFFICIENCIES = np.random.default_rng(1).uniform(0.7, 1.3, PASSING.shape)
BY_BIN = EFFICIENCIES[:1].repeat(len(PASSING), 0)


def scanned(mu_map=MU, counts=5e5, breath=0.0, geometry=BEAMS, factors=1, body=None, **gate):
    activity, true_map = body or chest(breath)
    project = lm.make_projector(geometry, GRID)
    mean = (project(activity) * (-0.1 * project(true_map)).exp()).numpy() * factors
    randoms = np.full(mean.shape, 0.3 * counts / mean.size)
    data = np.random.default_rng(0).poisson(0.7 * counts * mean / mean.sum() + randoms)
    background = randoms * gate.pop("times", 1)
    gate = lm.Gate(data, geometry, **{"background": background, **gate})
    return lm.Study([gate], GRID, mu_map=mu_map)


def refusal(study):
    with pytest.raises(lm.InputError, match=r"add 'insist: \[counts\]'") as error:
        check_study(study)
    return str(error.value)


def follow_advice(path, count=1):
    """Add the first keys that the refusal gives a value, and return the study then."""
    with pytest.raises(lm.InputError) as error:
        check_study(lm.load_study(path))
    keys = re.findall(r"'(\w+: [^']+)'", str(error.value))[:count]
    path.write_text("\n".join([path.read_text(), *keys]))
    study = lm.load_study(path)
    assert check_study(study) == []
    return study


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"counts": 1e9},
        {"counts": 2e3},
        {"background": None},
        {"times": 1.1},
        {"mu_map": None},
        {"breath": 1.2, "counts": 1e8},
        {"geometry": FAN},
        {"factors": EFFICIENCIES, "multiplicative": EFFICIENCIES},
        {"factors": EFFICIENCIES},
        {"mu_map": None, "multiplicative": PASSING},
        {"mu_map": MU * torch.tensor(ellipse(2, 0, 12, 15.5))},
    ],
    ids=lambda options: " ".join(options),
)
def test_a_sound_study_passes(options):
    assert check_study(study := scanned(**options)) == []
    assert map_aside(study, 0) is None


@pytest.mark.parametrize("geometry", [BEAMS, FAN])
def test_a_map_that_lies_aside_is_moved_to_the_counts(geometry, tmp_path):
    sound, aside = (scanned(it, geometry=geometry) for it in (MU, MU.roll((1, -2), (0, 1))))
    right, found, kept = (
        lm.reconstruct(it, "mlem", iterations=20)
        for it in (sound, aside, replace(aside, insist=["counts"]))
    )
    assert (found.image - right.image).norm() < 0.3 * (kept.image - right.image).norm()
    assert (found.on_ct - right.image.roll((1, -2), (0, 1))).norm() < 0.2 * right.image.norm()
    assert lm.load_result(found.save(tmp_path / "out")).given_mu_map.equal(aside.mu_map)
    assert "was moved" in found.notes[0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"mu_map": ndimage.rotate(MU, 40, reshape=False, order=1)}, "turned by"),
        ({"mu_map": 0 * MU}, "only air"),
        ({"mu_map": MU.roll(6, 1)}, "shifted by about .* along x"),
        ({"mu_map": MU.roll((-5, 5), (0, 1))}, "mu-map"),
        ({"mu_map": np.pad(MU[::4, ::4], 18)}, "mu-map"),
        ({"mu_map": MU.flip(1), "geometry": FAN}, "flipped along x"),
        ({"mu_map": MU * (torch.arange(48) - 23.5).abs().lt(11)}, "lacks a part of the body"),
        ({"mu_map": MU / 2}, "another unit"),
        ({"mu_map": MU * 1.4}, "another unit"),
        ({"multiplicative": PASSING}, "twice"),
        ({"mu_map": None, "multiplicative": 1 / PASSING}, "'normalisation'"),
        ({"factors": EFFICIENCIES, "multiplicative": 1 / EFFICIENCIES}, "'normalisation'"),
        ({"factors": BY_BIN, "multiplicative": 1 / BY_BIN}, "'normalisation'"),
        ({"times": 1.5}, "'background'"),
        ({"times": PASSING**-0.5}, "'background'"),
    ],
)
def test_a_misreading_is_refused_by_name(options, cause):
    assert re.search(cause, refusal(scanned(**options)))


def test_a_round_phantom_shows_by_its_shadow_what_its_views_cannot():
    disc = torch.tensor(ellipse(0, 0, 13, 13)).float()
    body, passing = (disc, 0.096 * disc), (-0.0096 * lm.make_projector(BEAMS, GRID)(disc)).exp()
    assert check_study(scanned(None, 1e8, body=body, multiplicative=passing)) == []
    assert "twice" in refusal(scanned(body[1], body=body, multiplicative=passing))
    assert "'normalisation'" in refusal(scanned(None, body=body, multiplicative=1 / passing))


def test_counts_that_no_image_on_the_grid_explains():
    study = scanned(None)
    assert "outside the image's grid" in refusal(replace(study, grid=lm.Grid((20, 20), (8, 8))))
    swapped = replace(study.gates[0], data=study.gates[0].data.T, background=None)
    assert "order of views and bins" in refusal(replace(study, gates=[swapped]))


@pytest.mark.parametrize("misplace", [np.flipud, np.fliplr, np.transpose, np.rot90])
def test_the_advice_puts_a_turned_map_right(tmp_path, misplace):
    path = lm.save_study(scanned(misplace(MU.numpy()).copy()), tmp_path)
    assert torch.allclose(follow_advice(path).mu_map, MU, atol=1e-5)


def test_the_advice_puts_timing_bins_and_a_turned_volume_right(tmp_path):
    scanner = lm.Scanner(2, 64, 400.0, 16.0)
    timing = {"tof_bins": 9, "tof_bin_size": 60.0, "tof_fwhm": 80.0}
    geometry = TofGeometry(scanner, (lm.Segment(0, 0, 2),), 32, 55, 8.0, "HFP", **timing)
    grid = geometry.centred_grid((2, 48, 48), (16.0, 8.0, 8.0))
    activity, mu_map = (it.expand(2, -1, -1) for it in chest())
    passing = (-0.1 * geometry.attenuation_projector(grid)(mu_map)).exp()
    data = np.random.default_rng(0).poisson(20 * geometry.projector(grid)(activity) * passing)
    backwards = data.reshape(9, 2, 32, 55)[::-1].reshape(data.shape)
    study = lm.Study([lm.Gate(backwards, geometry)], grid, mu_map=mu_map.rot90(1, (1, 2)))
    mended = follow_advice(lm.save_study(study, tmp_path), 2)
    assert torch.allclose(mended.mu_map, mu_map, atol=1e-5)
    flipped = mended.gates[0].geometry.projector(grid)(activity).unflatten(0, (9, 2)).flip(0)
    assert torch.allclose(flipped.flatten(0, 1), geometry.projector(grid)(activity), atol=1e-3)
    assert lm.load_study(lm.save_study(mended, tmp_path / "again")).gates[0].geometry.tof_sign == -1


def test_events_pass_at_any_breath_and_their_axes_and_timing_are_found(tmp_path):
    main(["simulate", "events=true", "size=16", "counts=1e5", f"out={tmp_path}/scan"])
    path = tmp_path / "scan/study.yaml"
    sound = lm.load_study(path)
    assert check_study(sound) == []
    short = lm.Image(sound.mu_map.values[:15], replace(sound.mu_map.grid, shape=(15, 22, 32)))
    assert check_study(replace(sound, mu_map=short)) == []
    upturned = lm.Image(sound.mu_map.values.flip(0, 2), sound.mu_map.grid)
    with pytest.raises(lm.InputError, match="flipped along z"):
        lm.reconstruct(replace(sound, mu_map=upturned))
    path.write_text(f"{path.read_text()}tof_sign: -1\ngantry_axes: ARI\n")
    assert re.search("'tof_sign: -1'.*'gantry_axes: LPS'", refusal(lm.load_study(path)))


@pytest.mark.parametrize(("method", "options"), [("mlem", {"iterations": 1}), ("fbp", {})])
def test_any_method_refuses_any_gate_until_the_study_insists(tmp_path, method, options):
    (gate,) = scanned().gates
    gates = [replace(gate, mu_map=values) for values in (MU, MU.flip(0))]
    study = lm.Study(gates, GRID, names={"gates[1].mu_map": "ct2.nii"})
    with pytest.raises(lm.InputError, match=r"gates\[1\].*ct2\.nii flipped along y"):
        lm.reconstruct(study, method, "none", **options)
    folder = lm.reconstruct(replace(study, insist="counts"), method, "none", **options).save(
        tmp_path / "result"
    )
    assert "overruled" in json.loads((folder / "result.json").read_text())["notes"][0]


def test_what_passes_narrowly_is_told_first(tmp_path):
    result = lm.reconstruct(scanned(MU.flip(1), counts=1.8e4), "mlem", iterations=1)
    assert re.search("passed narrowly.*flipped", result.notes[0])
    page = (result.save(tmp_path / "result") / "report.html").read_text()
    assert "passed narrowly" in page[: page.index("</header>")]


def test_an_image_shorter_than_the_scanner_is_refused_only_if_the_body_goes_on():
    segments = (Segment(-4, -2, 19), Segment(-1, 1, 23), Segment(2, 4, 19))
    geometry = CylindricalGeometry(Scanner(12, 96, 300.0, 10.0), segments, views=48, bins=41)
    whole = geometry.default_grid()
    y, x = np.indices(whole.shape[1:]) - 20
    rod = torch.tensor(np.hypot(y, x) < 6).float().expand(whole.shape)
    short = rod * (torch.arange(23) - 11).abs().le(4)[:, None, None]

    def study(activity, grid):
        data = np.random.default_rng(0).poisson(lm.make_projector(geometry, whole)(activity) / 10)
        return lm.Study([lm.Gate(data, geometry)], grid)

    assert check_study(study(rod, whole)) == check_study(study(short, whole.planes(0, 5, 18))) == []
    assert "beyond the ends" in refusal(study(rod, whole.planes(0, 5, 18)))
