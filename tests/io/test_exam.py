"""What is written says the truth about the exam: whose it is, where it lies, and its SUV."""

from dataclasses import replace

import pydicom
import pytest
import torch

import learned_motion as lm


def slices(folder):
    return [pydicom.dcmread(path) for path in sorted(folder.iterdir())]


@pytest.mark.parametrize("moved", [False, True])
def test_only_what_overlays_the_ct_has_its_frame_of_reference(tmp_path, moved):
    study = lm.simulate("derenzo", size=16, gates=2).study
    place = {"FrameOfReferenceUID": "1.2.3"}
    assert lm.reconstruct(replace(study, mu_map=None), "mlem", iterations=1).on_ct is None
    study = replace(study, mu_map=torch.full(study.grid.shape, 1e-3), metadata=place)
    result = lm.reconstruct(study, "mlem", iterations=1)
    result = replace(result, gates=torch.stack([result.image, result.image.roll(2, 0)]))
    if moved:
        result = replace(result, on_ct=result.gates[1])
    result.save(tmp_path, format="dicom,interfile")
    frames = {it.name: slices(it)[0].FrameOfReferenceUID for it in (tmp_path / "dicom").iterdir()}
    overlaid = {name for name, frame in frames.items() if frame == "1.2.3"}
    assert overlaid == ({"on_ct"} if moved else {"on_ct", "image"})
    for name in ("on_ct.nii.gz", "interfile/on_ct.hv"):
        assert lm.load_image(tmp_path / name).values.equal(result.on_ct)
