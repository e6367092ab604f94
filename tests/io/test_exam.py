"""What is written says the truth about the exam: whose it is, where it lies, and its SUV."""

import json
from dataclasses import replace
from datetime import datetime, timedelta

import nibabel
import numpy as np
import pydicom
import pytest
import SimpleITK
import torch
from pydicom import Dataset

import learned_motion as lm
from learned_motion.io.formats.images import read_image_file

HALF_LIFE, WEIGHT, SHAPE = 6586.2, 70, (4, 4, 5)
INJECTION = datetime(2024, 3, 5, 22, 50)  # The later runs are past midnight.


def slices(folder):
    return [pydicom.dcmread(path) for path in sorted(folder.iterdir())]


@pytest.mark.parametrize("moved", [False, True])
def test_only_what_overlays_the_ct_has_its_frame_of_reference(tmp_path, moved):
    study = lm.simulate("derenzo", size=16, gates=2).study
    place = {"FrameOfReferenceUID": "1.2.3"}
    assert lm.reconstruct(replace(study, mu_map=None), "mlem", iterations=1).on_ct is None
    study = replace(study, mu_map=torch.full(study.grid.shape, 1e-3), metadata=place)
    study = replace(study, insist=("counts",))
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


def test_the_images_of_a_study_are_of_one_patient(write_series, write_hs, tmp_path):
    values = np.full((7, 11, 11), -1000)
    values[:, 3:8, 3:8] = 0
    write_hs()
    write_series("ct", values, PatientID="two")
    write_series("pet", values + 1000, modality="PT", PatientID="one")
    text = "gates: [a.hs]\nmu_map: ct\nimage: {like: pet}\nscanner_centre: pet\n"
    (tmp_path / "study.yaml").write_text(text)
    with pytest.raises(lm.InputError, match="another patient"):
        lm.load_study(tmp_path / "study.yaml")
    (tmp_path / "study.yaml").write_text(text + "insist: [patient]")
    assert lm.load_study(tmp_path / "study.yaml").metadata["PatientID"] == "one"


def test_frames_of_several_patients_go_under_no_name(write_series, tmp_path):
    frames = [write_series(name, np.ones(SHAPE), PatientID=name) for name in "ab"]
    out = lm.register(images=frames, motion="none").save(tmp_path / "out", format="dicom")
    assert slices(out / "dicom/average")[0].PatientID == ""


def left(start, seconds=0):
    """Return the mean share of the dose that is left, over so many seconds from a start."""
    return np.mean(0.5 ** ((start + np.linspace(0, seconds, 1001)) / HALF_LIFE))


def suv(one):
    """Return the SUV of a slice by its header, after QIBA's recipe."""
    value = one.pixel_array.mean() * one.RescaleSlope
    if one.Units != "BQML":
        return value * (1 if one.Units == "GML" else one[0x70531000].value)
    (tracer,) = one.RadiopharmaceuticalInformationSequence
    injected, series, acquired = (
        datetime.strptime(text[:14], "%Y%m%d%H%M%S")
        for text in (
            tracer.RadiopharmaceuticalStartDateTime,
            one.SeriesDate + one.SeriesTime,
            one.AcquisitionDate + one.AcquisitionTime,
        )
    )
    assert series <= acquired
    shares = {
        "ADMIN": 1,
        "START": left((series - injected).total_seconds()),
        "NONE": left((acquired - injected).total_seconds(), one.ActualFrameDuration / 1000),
    }
    return (
        value
        * 1000
        * one.PatientWeight
        / tracer.RadionuclideTotalDose
        / shares[one.DecayCorrection]
    )


@pytest.fixture
def write_pet(write_series):
    def write(name, start=3600, decay="START", beds=0, days=0, dose=3e8, late=0, factor=None):
        """Write a run with an SUV of 2. Times are in s from the injection."""

        def at(seconds, form):
            return f"{INJECTION + timedelta(days, seconds):{form}}"

        tracer = Dataset()
        tracer.RadionuclideTotalDose, tracer.RadionuclideHalfLife = dose, HALF_LIFE
        tracer.RadiopharmaceuticalStartTime = at(0, "%H%M%S")
        begun = start + beds * (np.arange(SHAPE[0]) // 2)
        shares = {"ADMIN": 1, "START": left(start), "NONE": [left(it, 120) for it in begun]}
        values = np.ones(SHAPE[0]) * shares[decay] * 2 * dose / 1000 / WEIGHT
        folder = write_series(
            name,
            np.broadcast_to((2 / factor * np.ones(4) if factor else values)[:, None, None], SHAPE)
            / 4,
            modality="PT",
            RescaleSlope=lambda gate, z: 4 * 0.5 ** (z % 3),
            Units="CNTS" if factor else "BQML",
            DecayCorrection=decay,
            SeriesDate=None if late is None else at(start + late, "%Y%m%d"),
            SeriesTime=None if late is None else at(start + late, "%H%M%S"),
            AcquisitionDate=lambda gate, z: at(int(begun[z]), "%Y%m%d"),
            AcquisitionTime=lambda gate, z: at(int(begun[z]), "%H%M%S"),
            ActualFrameDuration=120_000,
            TriggerTime=None,
            PatientWeight=WEIGHT,
            RadiopharmaceuticalInformationSequence=[tracer],
        )
        for path in folder.iterdir() if factor else ():
            one = pydicom.dcmread(path)
            one.private_block(0x7053, "Philips PET Private Group", True).add_new(0, "DS", factor)
            one.save_as(path)
        return folder

    return write


@pytest.mark.parametrize(
    "run",
    [
        {"beds": 1800, "late": None},
        {"decay": "NONE"},
        {"decay": "NONE", "beds": 1800},
        {"factor": 5e-4},
        {"late": 9000},
    ],
)
def test_a_registered_pet_keeps_its_suv(write_pet, tmp_path, run):
    found = lm.register(write_pet("moving", **run), write_pet("fixed", 7200), motion="none")
    found.save(tmp_path / "out", format="dicom")
    again = lm.load_result(tmp_path / "out").save(tmp_path / "again", format="dicom")
    for folder in (tmp_path / "out", again):
        assert list(map(suv, slices(folder / "dicom/warped"))) == pytest.approx([2] * 4, rel=5e-3)
    assert "2024" not in json.dumps(json.loads((again / "result.json").read_text())["exam"])


@pytest.mark.filterwarnings("ignore:The 2 DICOM series", "ignore:.*different injections")
@pytest.mark.parametrize("in_one_folder", [False, True])
@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({}, {}),
        ({"start": 9000}, {}),
        ({"decay": "NONE"}, {"decay": "NONE"}),
        ({"decay": "ADMIN"}, {"decay": "NONE", "beds": 600}),
        ({}, {"days": 7, "dose": 2e8}),
        ({"factor": 5e-4}, {"factor": 8e-4}),
    ],
)
def test_runs_and_their_average_keep_their_suv(write_pet, tmp_path, first, second, in_one_folder):
    (tmp_path / "runs").mkdir()
    runs = [write_pet("runs/a", **first), write_pet("runs/b", 6000, **second)]
    found = lm.register(images=tmp_path / "runs" if in_one_folder else runs, motion="none")
    out = found.save(tmp_path / "out", format="dicom") / "dicom"
    written = slices(out / "warped") + slices(out / "average")
    assert list(map(suv, written)) == pytest.approx([2] * 12, rel=5e-3)


def test_the_average_of_frames_is_the_mean_over_time(write_series, tmp_path):
    folder = write_series(
        "pet",
        np.stack([np.full(SHAPE, 100), np.full(SHAPE, 200)]),
        modality="PT",
        SeriesType=["DYNAMIC", "IMAGE"],
        AcquisitionTime=lambda gate, z: f"1200{gate}0",
        ActualFrameDuration=lambda gate, z: (10_000, 90_000)[gate],
    )
    out = lm.register(images=folder, motion="none").save(tmp_path / "out", format="dicom")
    assert np.allclose(lm.load_image(out / "average.nii.gz").values, 190)
    assert slices(out / "dicom/average")[0].ActualFrameDuration == 100_000


@pytest.mark.parametrize("source", ["interfile", "nifti", "sidecar"])
def test_frames_keep_their_times_in_every_format(write_hv, tmp_path, source):
    values, times = np.ones((2, *SHAPE), "f4"), [(5, 30), (35, 30 if source == "nifti" else 120)]
    keys = {"number of time frames": 2}
    for number, (start, duration) in enumerate(times, 1):
        keys[f"image relative start time (sec)[{number}]"] = start
        keys[f"image duration (sec)[{number}]"] = duration
    path = write_hv("series.hv", values, keys=keys)
    if source != "interfile":
        image, path = nibabel.Nifti1Image(values.T, np.eye(4)), tmp_path / "series.nii.gz"
        image.header.set_xyzt_units("mm", "msec")
        image.header["pixdim"][4], image.header["toffset"] = 30_000, 5000
        nibabel.save(image, path)
    if source == "sidecar":
        listed = {"FrameTimesStart": [5, 35], "FrameDuration": [30, 120]}
        (tmp_path / "series.json").write_text(json.dumps(listed))
    out = lm.register(images=path, motion="none").save(tmp_path / "out", format="interfile,dicom")
    for names in (
        ["warped.nii.gz"],
        ["dicom/warped"],
        ["interfile/warped_g1.hv", "interfile/warped_g2.hv"],
    ):
        frames = [it for name in names for it in read_image_file(out / name).metadata.frames]
        assert [(it.start, it.duration) for it in frames] == times
    assert (out / "interfile/warped.gdef").read_text().split()[1::2] == [str(it[1]) for it in times]
    step = nibabel.load(out / "warped.nii.gz").header["pixdim"][4]
    assert step == (30 if source == "nifti" else 1)


@pytest.mark.parametrize(("across", "order"), [(0, [1, 2, 0]), (1, [0, 1, 2]), (2, [0, 1, 2])])
def test_a_single_slice_is_registered_in_any_orientation(tmp_path, across, order):
    y, x = np.indices((24, 28))
    direction = tuple(map(tuple, np.eye(3)[order]))
    for name, shift in (("fixed", 0), ("moving", 1.5)):
        blob = np.exp(-((y - 12 - shift) ** 2 + (x - 13 + shift) ** 2) / 30, dtype="f4")
        values = torch.from_numpy(blob).unsqueeze(across)
        origin = np.array(direction)[:, across] * 4 * shift
        grid = lm.Grid(tuple(values.shape), (2, 3, 2.5), tuple(origin), direction)
        lm.save_image(lm.Image(values, grid), tmp_path / f"{name}.nii")
    found = lm.register(tmp_path / "moving.nii", tmp_path / "fixed.nii", motion="iterative")
    out = found.save(tmp_path / "out")
    moving, fixed = (SimpleITK.ReadImage(tmp_path / f"{it}.nii") for it in ("moving", "fixed"))
    field = SimpleITK.ReadImage(out / "displacement.nii.gz", SimpleITK.sitkVectorFloat64)
    warped = SimpleITK.Resample(moving, fixed, SimpleITK.DisplacementFieldTransform(field))
    warped, fixed, moving = map(SimpleITK.GetArrayFromImage, (warped, fixed, moving))
    assert np.allclose(warped, found.warped.values, atol=0.01)
    assert np.abs(warped - fixed).max() < 0.2 * np.abs(moving - fixed).max()
    assert torch.allclose(
        lm.load_result(out).motion.displacement, found.motion.displacement, atol=1e-4
    )
