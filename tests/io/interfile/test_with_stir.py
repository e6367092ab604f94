"""What STIR 6.5 writes beside its sinograms, and what it needs of ours."""

import math
import re

import numpy as np
import pytest
import torch

import learned_motion as lm
from learned_motion.cli.main import main
from learned_motion.io.formats.fields import load_field
from learned_motion.io.formats.interfile.header import Header
from learned_motion.io.formats.interfile.layout import read_layout
from learned_motion.io.results.images import ImageWriter

DURATION = "image duration (sec)[1]"


@pytest.fixture(autouse=True)
def _in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def durations():
    return [gate.duration for gate in lm.load_study("study.yaml").gates]


@pytest.mark.parametrize(
    "text",
    ["1 60\n2 50.5\n", "2\t50,5\r\n1 6e1", "Gate Seconds\n1 20\n2 50.5\n0 -1\n1 40", "1 60 2 50.5"],
)
def test_durations_come_from_the_gate_definitions(write_hs, tmp_path, capsys, text):
    write_hs("prompts_g1.hs"), write_hs("prompts_g2.hs")
    (tmp_path / "prompts.gdef").write_text(text)
    assert main(["init"]) == 0
    assert durations() == [60, 50.5] and not capsys.readouterr().err
    (tmp_path / "study.yaml").write_text(
        "gates: [prompts_g2.hs, {data: prompts_g1.hs, duration: 7}]"
    )
    assert durations() == [50.5, 7]


def test_gate_definitions_choose_the_gates(write_hs, tmp_path, capsys):
    for gate in (1, 2, 3):
        write_hs(f"prompts_g{gate}.hs"), write_hs(f"randoms_g{gate}.hs")
    (tmp_path / "prompts.gdef").write_text("3 30\n1 10\n")
    assert main(["init"]) == 0
    assert durations() == [10, 30] and "does not list 1 of the gates" in capsys.readouterr().err
    assert main(["init", "prompts.gdef", "overwrite=true"]) == 0
    assert durations() == [30, 10]
    assert main(["init", "data=prompts_g*.hs", "overwrite=true"]) == 2
    assert "no duration for prompts_g2.hs" in capsys.readouterr().err
    (tmp_path / "prompts.gdef").unlink()
    (tmp_path / "gates.gdef").write_text("1 5\n2 6\n3 7\n")
    assert main(["init", "overwrite=true"]) == 0
    assert durations() == [5, 6, 7] and "taken from gates.gdef" in capsys.readouterr().err
    (tmp_path / "gates.gdef").write_text("1 5\n2 six\n3 7\n")
    assert main(["init", "overwrite=true", "duration=gates.gdef"]) == 2
    assert "gates.gdef, line 2" in capsys.readouterr().err


@pytest.mark.parametrize(("headers", "expected"), [((110, 110), [60, 50]), ((9, 8), [9, 8])])
def test_headers_that_disagree_with_the_gate_definitions(write_hs, tmp_path, headers, expected):
    for gate, duration in enumerate(headers, 1):
        write_hs(f"a_g{gate}.hs", keys={DURATION: duration})
    (tmp_path / "a.gdef").write_text("1 60\n2 50\n")
    (tmp_path / "study.yaml").write_text("gates: [a_g1.hs, a_g2.hs]")
    with pytest.warns(UserWarning, match="but their headers"):
        assert durations() == expected
    (tmp_path / "a.gdef").write_text("1 1\n2 1\n")
    assert durations() == list(headers)


def test_a_template_has_an_empty_data_file(write_hs, tmp_path, capsys):
    write_hs("template.hs", b""), write_hs("short.hs", bytes(8))
    for name in ("template.hs", "template.s"):
        assert main(["info", name]) == 0
        assert re.search(r"4 of 32 detectors(?s:.*)is a template", capsys.readouterr().out)
    assert main(["info", "short.hs"]) == 2
    assert main(["init", "template.hs"]) == 2
    assert "empty, as a template's is" in capsys.readouterr().err


def test_a_scale_of_zero_may_not_hide_data(write_hs, write_hv, capsys):
    zero = {"image scaling factor[1]": 0}
    write_hs(keys=zero), write_hv("a.hv", np.ones((2, 2, 2)), keys=zero)
    for name in ("a.hs", "a.hv"):
        assert main(["info", name]) == 2
        assert "'image scaling factor' is 0" in capsys.readouterr().err
    assert not lm.load_image(write_hv("b.hv", np.zeros((2, 2, 2)), keys=zero)).values.any()


@pytest.mark.parametrize(("views", "raw_views"), [(16, 0), (8, 0.5), (4, 1.5), (6, 0), (32, 0)])
def test_only_whole_mashing_turns_the_views(write_hs, views, raw_views):
    geometry = read_layout(Header(write_hs(keys={"!matrix size [2]": views}))).geometry
    assert geometry.view_angles()[0] == pytest.approx(raw_views * math.pi / 16)


def test_written_sinograms_repeat_all_that_stir_compares(write_hs, write_hv, tmp_path):
    compared = {
        "start horizontal bed position (mm)": -1234.5678,
        "start vertical bed position (mm)": 88,
        "Maximum number of non-arc-corrected bins": 21,
        "Default number of arc-corrected bins": 19,
        "Number of crystals_per_block in axial direction": 2,
        "Number of detector layers": 1,
        "energy window lower level[1]": 425,
    }
    write_hs(keys=compared), write_hv("a.hv", np.ones((7, 11, 11)))
    (tmp_path / "study.yaml").write_text("gates: [a.hs]")
    assert main(["project", "image=a.hv", "like=a.hs", "out=out"]) == 0
    lm.save_study(lm.load_study(tmp_path), "copy")
    for name in ("out/projection.hs", "copy/gate0.hs"):
        header = Header(tmp_path / name)
        assert {key: header.number(key) for key in compared} == compared
        assert header.number("number of energy windows") == 1


@pytest.mark.filterwarnings("error::UserWarning:learned_motion")
def test_stir_gets_a_gated_series_and_fields_both_ways(write_hs, tmp_path):
    grid = read_layout(Header(write_hs())).geometry.default_grid()
    shift = torch.tensor([[0.0, 0, 0], [2, -3, 4]]).view(2, 3, 1, 1, 1).expand(2, 3, *grid.shape)
    with ImageWriter(tmp_path, grid, ("interfile",), {}, durations=(60, 50.25)) as writer:
        writer.image("gates", torch.rand(2, *grid.shape), export=True)
        writer.fields(lm.Motion(grid, shift), ["first{}", "second{}"])
    assert (tmp_path / "interfile/gates_g2.hv").is_file()
    for prefix in ("interfile/gates", "motion_stir/motion", "motion_stir/reverse_motion"):
        assert (tmp_path / f"{prefix}.gdef").read_text() == "1 60\n2 50.25\n"
    for prefix, sign in (("motion", 1), ("reverse_motion", -1)):
        field = load_field(tmp_path / f"motion_stir/{prefix}_g2d1.hv", grid)
        assert torch.allclose(field[:, 3, 5, 5], sign * shift[1, :, 3, 5, 5], atol=0.05)


def test_a_grid_between_voxels_is_reported_with_stirs_own(write_hs, tmp_path, capsys):
    write_hs()
    lm.save_image(lm.Image(torch.ones(7, 10, 10), lm.Grid((7, 10, 10), (5, 10, 10))), "like.nii")
    study = "gates: [a.hs]\npatient_position: HFS\nscanner_centre: like.nii\n"
    command = ["reconstruct", "study=study.yaml", "motion=none", "iterations=1", "format=interfile"]
    (tmp_path / "study.yaml").write_text(study + "image: {like: like.nii}")
    assert main([*command, "out=a"]) == 0
    offered = re.search(r"x = 5 and y = 5 mm.*'(image: \{.*?\})'", capsys.readouterr().err)
    (tmp_path / "study.yaml").write_text(study + offered[1])
    assert main([*command, "out=b"]) == 0
    assert "ray tracing" not in capsys.readouterr().err
    assert Header(tmp_path / "b/interfile/image.hv").number("first pixel offset (mm)[1]") == -50


def test_the_advice_for_list_mode_keeps_the_delayeds_out(write_hs, tmp_path):
    write_hs(keys={"data format": "CoincidenceList"})
    (tmp_path / "study.yaml").write_text("gates: [a.hs]")
    with pytest.raises(lm.InputError, match="Store delayeds := 0"):
        lm.load_study(tmp_path)


def test_project_gives_exact_line_integrals_at_span_one(write_hs, write_hv):
    """Six views of 32 detectors are no whole mashing, so the first lies along y."""
    arc = {"applied corrections": "{arc correction}", "!matrix size [2]": 6}
    write_hs(keys=arc)
    centre, width = np.array([17.0, -10, 20]), np.array([14.0, 12, 12])
    points = np.moveaxis(np.mgrid[-25:56:5, -70:71:2, -70:71:2], 0, -1)
    values = np.exp(-0.5 * (((points - centre) / width) ** 2).sum(-1))
    write_hv("a.hv", values, (5, 2, 2), {"first pixel offset (mm) [3]": -25})
    assert main(["project", "image=a.hv", "like=a.hs", "out=out"]) == 0

    a, s = np.arange(6)[:, None] * np.pi / 6, np.arange(-50, 51, 10.0)
    z = np.array([5, 15, 25, 0, 10, 20, 30, 5, 15, 25])[:, None, None]
    slope = np.repeat([-10, 0, 10], [3, 4, 3])[:, None, None] / (2 * np.sqrt(100**2 - s**2))
    start = (np.stack(np.broadcast_arrays(z, s * np.sin(a), s * np.cos(a)), -1) - centre) / width
    step = np.stack(np.broadcast_arrays(slope, np.cos(a), -np.sin(a)), -1)
    step /= np.linalg.norm(step, axis=-1, keepdims=True) * width
    dd, pd, pp = ((u * v).sum(-1) for u, v in ((step, step), (start, step), (start, start)))
    exact = np.sqrt(2 * np.pi / dd) * np.exp(-0.5 * (pp - pd**2 / dd))
    found = np.fromfile("out/projection.s", "<f4").reshape(exact.shape)
    assert np.linalg.norm(found - exact) < 0.01 * np.linalg.norm(exact)


def test_keys_for_events_are_refused_for_sinograms(write_hs, capsys):
    write_hs()
    assert main(["init", "a.hs", "gates=4"]) == 2
    assert "gates= is for a list-mode file" in capsys.readouterr().err
