"""What is written as DICOM keeps its meaning, and passes dicom3tools' validator."""

import shutil
import subprocess

import numpy as np
import pydicom
import pytest
import SimpleITK
import torch
from pydicom import Dataset, uid

from learned_motion.core.exam import Exam
from learned_motion.core.grid import Grid
from learned_motion.core.image import Image
from learned_motion.core.study import BQ_PER_ML
from learned_motion.io.formats.dicom.writer import save_dicom
from learned_motion.io.formats.exams import registered
from learned_motion.io.formats.images import ImageFile, load_image, read_image_file
from learned_motion.io.results.images import ImageWriter

VALUES = np.arange(2 * 2 * 4 * 5.0).reshape(2, 2, 4, 5) * 7


def tracer():
    item, code = Dataset(), Dataset()
    code.CodeValue, code.CodingSchemeDesignator, code.CodeMeaning = "77004003", "SCT", "F-18"
    item.RadionuclideTotalDose, item.RadiopharmaceuticalStartTime = 3.5e8, "110000"
    item.RadionuclideHalfLife, item.RadionuclideCodeSequence = 6586.2, [code]
    return [item]


PET = {
    "modality": "PT",
    "Units": "BQML",
    "DecayCorrection": "START",
    "CorrectedImage": ["DECY", "ATTN"],
    "SeriesDate": "20200101",
    "SeriesTime": "120000",
    "PatientWeight": 70,
    "PatientPosition": "FFP",
    "RadiopharmaceuticalInformationSequence": tracer(),
}
DYNAMIC = {
    "SeriesType": ["DYNAMIC", "IMAGE"],
    "TriggerTime": None,
    "AcquisitionTime": lambda gate, z: f"120{gate}00",
    "ActualFrameDuration": lambda gate, z: 60000 * (gate + 1),
}
SOURCES = {
    "pet": (VALUES[0], PET, uid.PositronEmissionTomographyImageStorage),
    "gated": (VALUES, PET, uid.PositronEmissionTomographyImageStorage),
    "dynamic": (VALUES, PET | DYNAMIC, uid.PositronEmissionTomographyImageStorage),
    "ct": (VALUES[0] - 1000, {"KVP": 100, "PatientSex": "U"}, uid.CTImageStorage),
    "4d ct": (VALUES - 1000, {"PatientPosition": "HFS"}, uid.CTImageStorage),
    "mr": (VALUES, {"modality": "MR", "ScanningSequence": ["GR", "IR"]}, uid.MRImageStorage),
    "other": (VALUES[0], {"modality": "OT"}, uid.SecondaryCaptureImageStorage),
}


def errors_in(folder):
    if not shutil.which("dciodvfy"):
        pytest.skip("dciodvfy, of dicom3tools, is not installed")
    files = sorted(folder.iterdir())
    commands = [["dciodvfy", files[0]], ["dciodvfy", files[-1]], ["dcentvfy", *files]]
    runs = [subprocess.run(it, capture_output=True, text=True, check=False) for it in commands]
    assert "Image" in runs[0].stderr  # It names the storage class that it checked.
    return [line for run in runs for line in run.stderr.splitlines() if "Error" in line]


@pytest.mark.parametrize("fraction", [0, 0.3])
@pytest.mark.parametrize("name", SOURCES)
def test_a_registered_series_is_of_the_moving_ones_kind(write_series, tmp_path, name, fraction):
    values, attributes, storage = SOURCES[name]
    moving = read_image_file(write_series("moving", values, **attributes))
    place = {"FrameOfReferenceUID": "1.2.9", "PatientPosition": "HFS"}
    other = PET if moving.metadata["Modality"] == "CT" else {}
    fixed = read_image_file(write_series("fixed", VALUES[0], **other | place))
    warped = Image(moving.image.values + fraction, moving.image.grid)
    save_dicom(warped, tmp_path / "out", registered(moving, fixed))

    again = read_image_file(tmp_path / "out")
    assert np.allclose(again.image.values, warped.values, atol=0.02)
    assert pydicom.dcmread(again.sources[0]).SOPClassUID == storage
    assert place.items() <= again.metadata.items()
    kept = ["Modality", "Units", "DecayCorrection", "CorrectedImage", "SeriesTime"]
    kept += ["RadionuclideCode", "RadiopharmaceuticalStartTime"]
    kept += ["ScanningSequence", "SeriesType"]
    if name == "dynamic":
        assert [(it.start, it.duration) for it in again.metadata.frames] == [(0, 60), (60, 120)]
    for key in moving.metadata.keys() & kept:
        assert again.metadata[key] == moving.metadata[key]
    for key in moving.metadata.keys() & {"KVP", "PatientWeight", "RadionuclideTotalDose"}:
        assert float(again.metadata[key]) == float(moving.metadata[key])
    if not warped.is_series and name != "other":
        names = SimpleITK.ImageSeriesReader.GetGDCMSeriesFileNames(str(tmp_path / "out"))
        theirs = SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(names))
        assert np.allclose(theirs, warped.values, atol=0.02)
    assert errors_in(tmp_path / "out") == []


@pytest.mark.parametrize(("unit", "units"), [("arbitrary", "PROPCPS"), (BQ_PER_ML, "BQML")])
def test_a_reconstruction_is_valid_pet_in_its_unit(tmp_path, unit, units):
    grid = Grid((2, 4, 5), (3, 2, 1))
    with ImageWriter(tmp_path, grid, ("dicom",), Exam({"Modality": "CT"}), unit) as writer:
        writer.image("image", torch.rand(grid.shape), export=True)
        writer.image("gates", torch.rand(2, *grid.shape), export=True)
    for name in ("image", "gates"):
        assert read_image_file(tmp_path / "dicom" / name).metadata["Units"] == units
        assert errors_in(tmp_path / "dicom" / name) == []


def test_a_patients_series_that_bends_the_standard_gives_a_valid_one(cases, tmp_path):
    file = read_image_file(cases / "pet_dicom")
    save_dicom(file.image, tmp_path, registered(file, file))
    assert torch.allclose(load_image(tmp_path).values, file.image.values, rtol=1e-4, atol=1e-3)
    assert errors_in(tmp_path) == []


def test_an_image_never_goes_under_another_patients_name():
    image = Image(torch.zeros(2, 2), Grid((2, 2), (1, 1)))
    moving, fixed = (
        ImageFile(
            image, "DICOM", (), Exam(dict.fromkeys(("PatientID", "FrameOfReferenceUID"), name))
        )
        for name in "12"
    )
    assert dict(registered(moving, fixed)) == {"PatientID": "1", "FrameOfReferenceUID": "2"}
    air = ImageFile(Image(torch.tensor([[-1000.0, 0]] * 2), image.grid), "NIfTI", ())
    assert dict(registered(air, fixed)) == {**fixed.metadata, "Modality": "CT"}
