"""One patient with an SUV of 2, stored in each of the ways that DICOM and its vendors have."""

import json
import shutil
from datetime import datetime, timedelta

import numpy as np
import pydicom
import pytest
import torch
from pydicom import Dataset

import learned_motion as lm

DOSE, KG, HALF_LIFE, DAY = 3e8, 70, 6586.2, 86_400
SCAN = datetime(2024, 3, 6, 0, 20)  # An hour after an injection before midnight
BEDS = (0, 0, 600, 600)
EVERYWHERE = lm.Image(torch.ones(4, 3, 3), lm.Grid((4, 3, 3), (5, 10, 10), (-30, -50, -50)))


def at(seconds, form="%Y%m%d%H%M%S"):
    return f"{SCAN + timedelta(seconds=seconds):{form}}"


def activity(seconds, half_life=HALF_LIFE):
    """Bq/ml, averaged over these times since the injection."""
    return 2 * DOSE / 1000 / KG * np.mean(0.5 ** (np.array(seconds) / half_life))


def item(**attributes):
    made = Dataset()
    made.update({key: value for key, value in attributes.items() if value is not None})
    return made


def dated(seconds):
    return {"SeriesDate": at(seconds, "%Y%m%d"), "SeriesTime": at(seconds, "%H%M%S")}


@pytest.fixture
def pet(write_series):
    def write(value=None, tracer=(), private=(), **more):
        value = np.broadcast_to(activity(3600) if value is None else value, 4)
        usual = {"RadionuclideTotalDose": DOSE, "RadionuclideHalfLife": HALF_LIFE}
        usual["RadiopharmaceuticalStartTime"] = at(-3600, "%H%M%S")
        header = dated(0) | {
            "Units": "BQML",
            "DecayCorrection": "START",
            "CorrectedImage": ["DECY", "ATTN"],
            "AcquisitionDate": at(0, "%Y%m%d"),
            "AcquisitionTime": lambda _, z: at(BEDS[z], "%H%M%S"),
            "ActualFrameDuration": 600_000,
            "FrameReferenceTime": lambda _, z: 1000 * BEDS[z] + 298_400,
            "RescaleSlope": lambda _, z: f"{value[z] / 2 ** (z % 3):.9g}",
            "TriggerTime": None,
            "PatientWeight": KG,
            "PatientSize": 1.75,
            "RadiopharmaceuticalInformationSequence": [item(**usual | dict(tracer))],
        }
        folder = write_series("pet", np.ones((4, 3, 3)), modality="PT", **header | more)
        for path in folder.iterdir() if private else ():
            one = pydicom.dcmread(path)
            for tag, text in private.items():
                one.add_new(tag, "LO", text)
            one.save_as(path)
        return folder

    return write


def injected(seconds, clock=None, **more):
    stamp = {"RadiopharmaceuticalStartDateTime": at(seconds)}
    return {"tracer": stamp | {"RadiopharmaceuticalStartTime": clock} | more}


def normalised(kind, sex, mass):
    return {"value": 2 * mass / KG, "Units": "GML", "SUVType": kind, "PatientSex": sex}


ZIRCONIUM = {"RadionuclideHalfLife": 282_276}
GALLIUM = item(CodeValue="C-131A3", CodeMeaning="^68^Gallium")
WAYS = {
    "past midnight": {},
    "MBq and grams": {"tracer": {"RadionuclideTotalDose": 300}, "PatientWeight": 70_000},
    "a date alone": injected(-3600),
    "an anonymised date": injected(-3600 - 400 * DAY),
    "a date that is a day early": injected(-3600 - DAY),
    "a date that is a day late": injected(-3600 + DAY),
    "a week": {"value": activity(7 * DAY, 282_276), **injected(-7 * DAY, **ZIRCONIUM)},
    "a half-life by its code": {
        "value": activity(3600, 4070),
        "tracer": {"RadionuclideHalfLife": None, "RadionuclideCodeSequence": [GALLIUM]},
    },
    "to the injection": {
        "value": activity(0),
        "DecayCorrection": "ADMIN",
        "tracer": {"RadiopharmaceuticalStartTime": None},
    },
    "no decay correction": {
        "value": [activity(3600 + bed + np.arange(600)) for bed in BEDS],
        "DecayCorrection": "NONE",
    },
    "dated later": dated(3 * DAY + 5000),
    "dated the next morning": dated(14 * 3600)
    | {"AcquisitionDate": at(-DAY, "%Y%m%d"), "tracer": {"RadiopharmaceuticalStartTime": "1720"}}
    | {"AcquisitionTime": lambda _, z: at(BEDS[z] - 6 * 3600, "%H%M%S")},
    "a date that stands still at midnight": dated(-1500)
    | {"AcquisitionDate": at(-DAY, "%Y%m%d"), "value": activity(2100)}
    | {"FrameReferenceTime": lambda _, z: 1000 * (1798.4 + BEDS[z])},
    "dated earlier": dated(-900),
    "dated later, by GE": dated(5000)
    | {"Manufacturer": "GE MEDICAL SYSTEMS", "value": activity(3000)}
    | {"FrameReferenceTime": lambda _, z: 1000 * (600 + BEDS[z])},
    "a later part of a scan": dated(-900)
    | {"value": activity(2700), "FrameReferenceTime": lambda _, z: 1000 * (1198.4 + BEDS[z])},
    "Siemens' own time": {"value": activity(2400), "private": {0x00711022: at(-1200)}},
    "GE's own time, not anonymised": {"private": {0x0009100D: at(90 * DAY)}},
    "Philips' SUV": {"value": 4000, "Units": "CNTS", "private": {0x70531000: "0.0005"}},
    "Philips' Bq/ml": {
        "value": activity(3600) / 4,
        "Units": "CNTS",
        "private": {0x70531000: "0", 0x70531009: "4"},
    },
    "SUV": {"value": 2, "Units": "GML", "PatientWeight": None},
    # The masses of 70 kg at 175 cm, worked out from the published formulas.
    "James": normalised("LBM", "M", 57.8),
    "James with 128": normalised("LBMJAMES128", "F", 51.22),
    "Janmahasatian": normalised("LBMJANMA", "M", 55.857),
    "ideal weight": normalised("IBW", "O", 69.405),
    "surface": {"value": 2 * 18_481 / 70_000, "Units": "CM2ML", "PatientSize": 175},
}


@pytest.mark.parametrize("way", WAYS)
def test_every_way_gives_the_same_suv(pet, way):
    (row,) = lm.measure(pet(**WAYS[way]), EVERYWHERE)
    assert [row[f"suv_{it}"] for it in ("mean", "max", "peak")] == pytest.approx([2] * 3, rel=1e-3)


@pytest.mark.parametrize(
    ("way", "cause", "mend"),
    [
        ({"PatientWeight": 0}, "weight", {"weight": "154.3 lb"}),
        ({"tracer": {"RadionuclideTotalDose": None}}, "activity", {"dose": "8.108mCi"}),
        ({"tracer": {"RadiopharmaceuticalStartTime": None}}, "time of", {"injection": "23:20"}),
        ({"tracer": {"RadiopharmaceuticalStartTime": "0500"}}, "after", {"uptake": "1 h"}),
        ({"tracer": {"RadionuclideHalfLife": None}}, "half-life", {"isotope": "18F"}),
        (
            {"value": activity(2 * DAY + 3600, 282_276), "tracer": ZIRCONIUM},
            "day and time",
            {"injection": "2024-03-03 23:20"},
        ),
        ({"CorrectedImage": ["DECY", "NORM"]}, "attenuation", None),
        ({"Units": "CNTS"}, "no factor", None),
        ({"Units": "GML", "SUVType": "BSA"}, "contradicts", None),
        (normalised("LBM", "", 57.8), "PatientSex", None),
        ({"DecayCorrection": None, "CorrectedImage": "ATTN"}, "moment", None),
        ({"value": 1e6, "tracer": {"RadionuclideTotalDose": 1e4}}, "times the dose", None),
    ],
)
def test_an_unknown_suv_is_left_out_with_its_cause(pet, way, cause, mend):
    folder = pet(**way)
    with pytest.warns(UserWarning, match=cause):
        (row,) = lm.measure(folder, EVERYWHERE)
    assert "suv_max" not in row and "tlg" not in row
    with pytest.raises(lm.InputError, match=cause):
        lm.measure(folder, EVERYWHERE, threshold="1.5 SUV")
    if mend:
        assert lm.measure(folder, EVERYWHERE, **mend)[0]["suv_max"] == pytest.approx(2, rel=1e-3)


def test_given_values_replace_the_files_own_unless_the_image_is_an_suv(pet):
    both = {0x70531000: "0.0005", 0x70531009: str(activity(3600) / 4000)[:12]}
    folder = pet(4000, Units="CNTS", private=both)
    assert lm.measure(folder, EVERYWHERE, weight=35)[0]["suv_max"] == pytest.approx(1, rel=1e-3)
    with pytest.raises(lm.InputError, match="SUV already"):
        lm.measure(pet(2, Units="GML"), EVERYWHERE, weight=35)


@pytest.mark.parametrize(
    ("unit", "value"), [("Bq/ml", activity(3000)), ("g/ml{SUVlbm(James128)}", 2 * 56.52 / KG)]
)
def test_an_enhanced_file_is_read_by_its_real_world_mapping(pet, tmp_path, unit, value):
    one = pydicom.dcmread(next(pet(Units=None, RescaleSlope=None, PatientSex="M").iterdir()))
    one.set_pixel_data(np.full((4, 3, 3), 100, "<i2"), "MONOCHROME2", 16)
    one.DecayCorrected, one.DecayCorrectionDateTime = "YES", at(-600)
    mapping = item(RealWorldValueSlope=value / 100, RealWorldValueIntercept=0.0)
    mapping.MeasurementUnitsCodeSequence = [
        item(LongCodeValue=unit) if "{" in unit else item(CodeValue=unit)
    ]
    one.SharedFunctionalGroupsSequence = [
        item(
            RealWorldValueMappingSequence=[mapping],
            PixelValueTransformationSequence=[item(RescaleSlope=1, RescaleType="US")],
        )
    ]
    places = ([item(ImagePositionPatient=[-50, -50, z])] for z in range(-30, -10, 5))
    one.PerFrameFunctionalGroupsSequence = [item(PlanePositionSequence=it) for it in places]
    one.save_as(tmp_path / "enhanced.dcm")
    (row,) = lm.measure(tmp_path / "enhanced.dcm", EVERYWHERE)
    assert row["suv_mean"] == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize("corrected_to", [None, 0, 3600])
def test_pet_bids_frames_have_their_suv_and_times(tmp_path, corrected_to):
    spans = [3600 + np.arange(600), 4200 + np.arange(1800)]
    values = [activity(span if corrected_to is None else corrected_to) / 1000 for span in spans]
    series = torch.tensor(values).view(2, 1, 1, 1) * EVERYWHERE.values
    lm.save_image(lm.Image(series, EVERYWHERE.grid), tmp_path / "pet.nii.gz")
    stated = {"Units": "kBq/mL", "TracerRadionuclide": "F18", "BodyWeight": KG}
    stated |= {"InjectedRadioactivity": 300, "InjectedRadioactivityUnits": "MBq"}
    stated |= {"ScanStart": 3600, "InjectionStart": 0, "ImageDecayCorrectionTime": corrected_to}
    stated |= {"FrameTimesStart": [3600, 4200], "FrameDuration": [600, 1800]}
    stated["ImageDecayCorrected"] = corrected_to is not None
    (tmp_path / "pet.json").write_text(json.dumps(stated))
    rows = lm.measure(tmp_path / "pet.nii.gz", EVERYWHERE)
    assert [(it["frame"], it["start_s"], it["duration_s"]) for it in rows] == [
        (0, 0, 600),
        (1, 600, 1800),
    ]
    assert [row["suv_mean"] for row in rows] == pytest.approx([2, 2], rel=1e-3)


def test_the_reference_objects_have_their_suv(cases, tmp_path):
    shutil.unpack_archive(cases / "suv_objects/series.tar.xz", tmp_path, filter="data")
    mask = lm.load_image(cases / "suv_objects/mask.nii.gz")
    rows = [lm.measure(series, mask)[0] for series in tmp_path.iterdir()]
    found = np.array([(row["suv_max"], row["suv_mean"]) for row in rows])
    assert len(found) == 12 and np.allclose(found, (4, 1.006), rtol=0.02)
