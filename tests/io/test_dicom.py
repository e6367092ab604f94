import shutil

import numpy as np
import pydicom
import pytest
import SimpleITK
import torch
from pydicom import Dataset

from learned_motion.core.errors import InputError
from learned_motion.core.exam import Exam
from learned_motion.core.grid import Grid
from learned_motion.core.image import Image
from learned_motion.io.formats.dicom.writer import save_dicom
from learned_motion.io.formats.images import load_image, read_image_file

VALUES = np.arange(6 * 4 * 5.0).reshape(6, 4, 5)


def read_with_itk(folder):
    return SimpleITK.ReadImage(SimpleITK.ImageSeriesReader.GetGDCMSeriesFileNames(str(folder)))


def test_a_patients_series_agrees_with_simpleitk(cases):
    ours, theirs = load_image(cases / "pet_dicom"), read_with_itk(cases / "pet_dicom" / "series")
    assert np.allclose(ours.values, SimpleITK.GetArrayFromImage(theirs), rtol=1e-6)
    for index in [(0, 0, 0), (58, 0, 0), (3, 42, 7), (58, 42, 40)]:
        expected = theirs.TransformIndexToPhysicalPoint(index[::-1])
        assert (ours.grid.affine @ (*index, 1))[2::-1] == pytest.approx(expected, abs=1e-3)


def test_slopes_order_and_stray_files(write_series):
    folder = write_series("ct", VALUES, spacing=(5, 3, 2))
    (folder / "notes.txt").write_text("scanned on Monday")
    (folder / "Thumbs.db").write_bytes(bytes(300))
    shutil.copy(folder / "CT0", folder / "CT0 - Copy")
    write_series("ct/scout", VALUES[:1], ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])
    for path in (folder, folder / "CT3"):
        image = load_image(path)
        assert np.array_equal(image.values, VALUES)
        assert image.grid.matches(Grid((6, 4, 5), (5, 3, 2), (-30, -50, -50)))


def test_gates_are_split(write_series):
    gates = np.stack([VALUES + 200 * gate for gate in range(3)])
    assert np.array_equal(load_image(write_series("pet", gates, modality="PT")).values, gates)


def test_an_enhanced_file(write_series, tmp_path):
    def group(sequence, **attributes):
        item, outer = Dataset(), Dataset()
        item.update(attributes)
        setattr(outer, sequence, [item])
        return outer

    file = pydicom.dcmread(write_series("ct", VALUES[:1]) / "CT0")
    file.set_pixel_data(VALUES[::-1].astype("<i2"), "MONOCHROME2", 16)
    file.PerFrameFunctionalGroupsSequence = [
        group("PlanePositionSequence", ImagePositionPatient=[1, 2, -3 * z]) for z in range(6)
    ]
    rescale = group("PixelValueTransformationSequence", RescaleSlope=2, RescaleIntercept=1)
    file.SharedFunctionalGroupsSequence = [rescale]
    file.save_as(tmp_path / "enhanced.dcm")
    image = load_image(tmp_path / "enhanced.dcm")
    assert np.array_equal(image.values, 2 * VALUES + 1)
    assert (image.grid.origin, image.grid.spacing) == ((-15, 2, 1), (3, 10, 10))


def test_what_is_ambiguous_is_refused(write_series, tmp_path):
    folder = write_series("both", VALUES)
    write_series("both", VALUES, modality="PT")
    with pytest.raises(InputError, match=r"2 DICOM series.*CT, 6 slices.*PT, 6 slices"):
        load_image(folder)
    middle = next(
        p for p in folder.glob("CT*") if pydicom.dcmread(p).ImagePositionPatient[2] == -20
    )
    middle.unlink()
    with pytest.raises(InputError, match="5 to 10 mm apart"):
        load_image(next(folder.glob("CT*")))
    with pytest.raises(InputError, match="tilted gantry"):
        load_image(write_series("tilt", VALUES, ImageOrientationPatient=[1, 0, 0, 0, 0.96, 0.28]))
    with pytest.raises(InputError, match="nothing tells their gates apart"):
        load_image(write_series("same", np.stack([VALUES, VALUES]), TriggerTime=0))
    (tmp_path / "empty").mkdir()
    with pytest.raises(InputError, match="no DICOM slices"):
        load_image(tmp_path / "empty")


def test_a_written_series_joins_its_source(write_series, tmp_path):
    ct = write_series("ct", VALUES, SpecificCharacterSet="ISO_IR 100", PatientName="Phantôm^A")
    source = read_image_file(ct)
    values = torch.rand(6, 4, 5) * torch.tensor([0, 1e-4, 1, 1e5, -1, 3]).view(6, 1, 1)
    save_dicom(Image(values, source.image.grid), tmp_path / "out", Exam().beside(source.metadata))
    theirs = SimpleITK.GetArrayFromImage(read_with_itk(tmp_path / "out"))
    assert (np.abs(theirs - values.numpy()) <= 2e-5 * values.abs().amax((1, 2), True).numpy()).all()
    files = [pydicom.dcmread(path) for path in (tmp_path / "out").iterdir()]
    assert {(f.FrameOfReferenceUID, f.StudyInstanceUID, str(f.PatientName)) for f in files} == {
        ("1.2.3.5", "1.2.3.4", "Phantôm^A")
    }
    old = pydicom.dcmread(ct / "CT0")
    assert len({f.SeriesInstanceUID for f in (*files, old)}) == 2
    assert len({f.SOPInstanceUID for f in (*files, old)}) == 7
    with pytest.raises(InputError, match="already holds"):
        save_dicom(source.image, tmp_path / "out")


def test_gates_there_and_back(tmp_path):
    series = Image(torch.rand(3, 2, 4, 5), Grid((2, 4, 5), (3, 2, 1)))
    save_dicom(series, tmp_path)
    assert torch.allclose(load_image(tmp_path).values, series.values, atol=2e-5)
