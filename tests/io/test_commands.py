"""`init`, `info` and `project`, on the files of this folder's fixtures."""

import numpy as np
import pytest
import torch
import yaml

from learned_motion.cli.main import main
from learned_motion.core.grid import Grid
from learned_motion.core.image import Image
from learned_motion.io.formats.fields import save_field
from learned_motion.io.formats.images import load_image, read_image_file
from learned_motion.io.formats.interfile.sinograms import load_sinogram
from learned_motion.io.formats.nifti import save_image
from learned_motion.io.study.any_study import load_study
from learned_motion.networks.architectures import make_network
from learned_motion.networks.weights import save_weights

HU = np.pad(np.zeros((7, 7, 7)), ((0, 0), (2, 2), (2, 2)), constant_values=-1000)


@pytest.fixture(autouse=True)
def _in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def gates_of(path):
    return yaml.safe_load(path.read_text())["gates"]


@pytest.mark.parametrize("name", ["span3", "span1_arc"])
def test_project_agrees_with_stir(cases, tmp_path, name):
    folder = cases / "geometry"
    save_image(load_image(folder / f"{name}_image.hv"), "image.nii")
    theirs = np.fromfile(folder / f"{name}.s", "<f4")
    for out, image in (("a", folder / f"{name}_image.hv"), ("b", "image.nii")):
        assert main(["project", f"image={image}", f"like={folder / name}.hs", f"out={out}"]) == 0
        ours = np.fromfile(tmp_path / out / "projection.s", "<f4")
        assert np.linalg.norm(ours - theirs) < 0.05 * np.linalg.norm(theirs)
    assert (
        load_sinogram("a/projection.hs").geometry == load_sinogram(folder / f"{name}.hs").geometry
    )


def test_project_needs_no_data_file_and_misses_nothing_silently(write_hs, write_series, capsys):
    write_hs().with_suffix(".s").unlink()
    write_series("pet", HU / 1000 + 1, (0, 0, -900), modality="PT")
    command = ["project", "image=pet", "like=a.hs", "out=out"]
    assert main(command) == 2
    assert "centre=true" in capsys.readouterr().err
    assert main([*command, "centre=true"]) == 0
    assert np.asarray(load_sinogram("out/projection.hs").data)[4, 4, 5] == pytest.approx(
        70, rel=0.1
    )
    assert main([*command, "centre=true"]) == 2
    assert "overwrite=true" in capsys.readouterr().err


def test_from_a_folder_and_a_ct_to_the_report(write_hs, write_series, counts, tmp_path, capsys):
    for gate in (1, 2, 10):
        write_hs(f"scan [1]/prompts_g{gate}.hs", keys={"image duration (sec)[1]": gate})
        for kind in ("randoms", "scatter"):
            write_hs(f"scan [1]/{kind}_g{gate}.hs", np.full_like(counts, gate / 10).tobytes())
    write_hs("scan [1]/efficiencies.hs")
    write_series("ct", HU, (-50, -220, -900), PatientPosition="HFS")
    assert main(["init", "scan [1]", "mu_map=ct"]) == 0
    assert "'scanner_centre' is set" in capsys.readouterr().err
    assert gates_of(tmp_path / "study.yaml")[2] == {
        "data": "scan [1]/prompts_g10.hs",
        "background": ["scan [1]/randoms_g10.hs", "scan [1]/scatter_g10.hs"],
        "multiplicative": "scan [1]/efficiencies.hs",
    }
    assert [gate.duration for gate in load_study("study.yaml").gates] == [1, 2, 10]
    command = ["reconstruct", "study=study.yaml", "motion=none", "format=interfile,dicom", "out=r"]
    assert main(command) == 0
    assert (tmp_path / "r" / "report.html").is_file()
    for name in ("image.nii.gz", "interfile/image.hv", "dicom/image"):
        grid = load_image(tmp_path / "r" / name).grid
        assert grid.affine @ (3, 5, 5, 1) == pytest.approx((-885, -170, 0, 1))
    capsys.readouterr()
    for name in ("r", "r/config.yaml"):
        assert main(["info", name]) == 0
        assert "reference, moves up to 0 mm" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "order"),
    [
        (["data=g*"], [1, 2, 10]),
        (["g1.hs", "g10.hs", "g2.hs"], [1, 2, 10]),
        (["data=g2.hs,g10.hs,g1.hs"], [2, 10, 1]),
    ],
)
def test_init_orders_and_pairs_the_gates(write_hs, tmp_path, arguments, order):
    for gate in (1, 2, 10):
        write_hs(f"g{gate}.hs"), write_hs(f"r{gate:02d}.hs")
    assert main(["init", *arguments, "background=r*.hs", "duration=4,5.5,6", "out=new/s.yaml"]) == 0
    assert gates_of(tmp_path / "new" / "s.yaml") == [
        {"data": f"../g{gate}.hs", "duration": duration, "background": f"../r{gate:02d}.hs"}
        for gate, duration in zip(order, (4, 5.5, 6), strict=True)
    ]


def test_init_for_arrays_takes_durations_from_unequal_counts(tmp_path, capsys):
    np.save("gate0.npy", np.full((3, 5), 100)), np.save("gate1.npy", np.full((3, 5), 300))
    assert main(["init", "bin_size=2", "angles_deg=0,60,120", "shape=4,6", "spacing=1.5"]) == 0
    assert "in proportion to the counts" in capsys.readouterr().err
    study = load_study(tmp_path)
    assert [gate.duration for gate in study.gates] == [0.5, 1.5]
    assert (study.grid.shape, study.grid.spacing) == ((4, 6), (1.5, 1.5))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "normalisation= if STIR"),
        (["data=h*.hs"], "No file matches"),
        (["data=g*.hs", "background=g1.hs,g2.hs,g1.hs"], "3 files such as g1.hs for 2 gates"),
        (["data=g*.hs", "duration=1,2,3"], "duration=1,2,3"),
        (["data=g*.hs", "mu_map=ct"], "scanner_centre"),
        (["data=g*.hs", "out=mine.yaml"], "overwrite=true"),
        (["data=g*.hs", "out=g1.hs", "overwrite=true"], "name a .yaml"),
    ],
)
def test_init_guesses_nothing_doubtful(
    write_hs, write_series, tmp_path, capsys, arguments, message
):
    write_hs("g1.hs"), write_hs("g2.hs"), write_hs("norm.hs")
    write_series("ct", np.concatenate([HU, HU]), (-50, -220, -900))
    (tmp_path / "mine.yaml").write_text("mine")
    assert main(["init", *arguments]) == 2
    assert message in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.glob("*.yaml")] == ["mine"]


def test_init_adds_no_events_twice_and_explains_an_additive_term(write_hs, capsys):
    write_hs("prompts.hs"), write_hs("additive.hs")
    assert main(["init"]) == 2
    assert "additive term, which is not in counts" in capsys.readouterr().err
    write_hs("background.hs"), write_hs("scatter.hs")
    assert main(["init", "overwrite=true"]) == 2
    assert "twice (background, scatter)" in capsys.readouterr().err


def test_info_explains_every_kind(write_hs, write_hv, write_series, counts, tmp_path, capsys):
    write_hs(), write_hs("empty.hs").with_suffix(".s").unlink()
    grid = load_image(write_hv("a=b.hv", HU)).grid
    write_series("ct", HU), write_series("two", HU), write_series("two", HU, modality="PT")
    save_field(torch.ones(3, *grid.shape), grid, "field.nii.gz")
    save_weights(make_network("default", {"ndim": 2}), tmp_path / "w.safetensors")
    np.save("a.npy", counts)
    (tmp_path / "study.yaml").write_text("gates: [a.hs]")
    (tmp_path / "angles.txt").write_text("0,5\n90,5\n")
    (tmp_path / "belt.csv").write_text("time_ms,amplitude\n0,1\n500,3\n1000,2\n")
    expected = {
        "angles.txt": "2, from 0.5 to 90.5",
        "belt.csv": "3, from 0 to 1 s",
        "study.yaml": f"{counts.sum():,.0f} counts",
        "a.s": "10 planes, 8 views, 11 raw bins",
        "empty.hs": "template",
        "a=b.hv": "inferior, posterior, left",
        "ct": "-1000 to 0 Hounsfield",
        "two": "2 DICOM series",
        "field.nii.gz": "up to 1.73 mm",
        "w.safetensors": "2D network",
        "a.npy": "10 x 8 x 11",
    }
    for name, fact in expected.items():
        assert main(["info", name]) == 0
        assert fact in capsys.readouterr().out
    assert main(["info", "studdy.yaml"]) == 2
    assert "Did you mean 'study.yaml'" in capsys.readouterr().err


def test_register_takes_a_folder_of_frames_and_writes_their_kind_of_dicom(tmp_path):
    frames = torch.tensor(np.stack([HU + 10 * frame for frame in range(3)])).float()
    for number, frame in zip((8, 9, 10), frames, strict=True):
        save_image(Image(frame, Grid(HU.shape, (5, 4, 3))), f"frames/ct_{number}.nii.gz")
    assert main(["register", "images=frames", "motion=none", "format=dicom", "out=out"]) == 0
    written = read_image_file(tmp_path / "out" / "dicom" / "warped")
    assert written.metadata["Modality"] == "CT"
    assert torch.allclose(written.image.values, frames, atol=0.02)
