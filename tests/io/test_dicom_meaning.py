"""The order, spacing and scale of DICOM series as scanners write them."""

import numpy as np
import pydicom
import pytest
from pydicom import Dataset

from learned_motion.core.errors import InputError
from learned_motion.io.formats.images import load_image, read_image_file
from learned_motion.io.formats.series import read_series

pytestmark = pytest.mark.filterwarnings("error::UserWarning:learned_motion")

FRAMES = np.arange(3 * 2 * 2 * 3.0).reshape(3, 2, 2, 3)
SLICES = np.arange(12 * 2 * 3.0).reshape(12, 2, 3)


def by_gate(*values):
    return lambda gate, z: values[gate]


def at_heights(heights):
    return {"ImagePositionPatient": lambda gate, z: [0, 0, float(heights[z])]}


MISLEADING = {"TriggerTime": None, "InstanceNumber": lambda gate, z: 2 * ((gate + 1) % 3) + z}
BACKWARDS = by_gate("120030", "120020", "120010")


@pytest.mark.parametrize(
    "clues",
    [
        {"AcquisitionTime": by_gate("095959.5", "095959.75", "10"), "AcquisitionNumber": 1},
        {"AcquisitionTime": by_gate("12", "13", "14"), "AcquisitionNumber": by_gate(3, 1, 2)},
        {
            "AcquisitionTime": by_gate("235950", "000000", "000010"),
            "AcquisitionDate": by_gate("20191231", "20200101", "20200101"),
        },
        {"AcquisitionDateTime": by_gate("202001011300+0100", "202001011201+0000", "202001011202")},
        {"FrameReferenceTime": by_gate(500, 1500, 10500), "AcquisitionTime": "120000"},
        {"ScanOptions": by_gate("TP5PC0900", "TP35PC0850", "TP100PC0800")},
        {
            "ScanOptions": by_gate(
                *(["XOP", f"TP{n}PC0965", "PULSTART_P20PC"] for n in (0, 9, 10))
            ),
            "AcquisitionTime": BACKWARDS,
        },
        {"ScanOptions": by_gate("TP50MS0900", "TP100MS0900", "TP300MS0900")},
        {"NominalPercentageOfCardiacPhase": by_gate(0, 30, 60), "AcquisitionTime": BACKWARDS},
        {"ImageComments": by_gate("Resp 25% In", "Resp 100% In", "Resp 50% Ex")},
        {
            "NominalPercentageOfRespiratoryPhase": by_gate(0, 0, 50),
            "NominalPercentageOfCardiacPhase": by_gate(10, 60, 10),
        },
        {
            "SeriesType": ["GATED", "IMAGE"],
            "ImageIndex": lambda gate, z: 2 * gate + z + 1,
            "AcquisitionTime": BACKWARDS,
        },
    ],
)
def test_frames_follow_their_phase_or_time(write_series, clues):
    assert np.array_equal(
        load_image(write_series("s", FRAMES, **MISLEADING, **clues)).values, FRAMES
    )


@pytest.mark.parametrize(
    ("clues", "doubt"),
    [
        ({"ContentTime": by_gate("1201", "1202", "1203")}, "ContentTime, but InstanceNumber"),
        ({"AcquisitionTime": by_gate("235950", "000000", "000010")}, "past midnight"),
        (
            {"TemporalPositionIdentifier": by_gate(1, 2, 3), "AcquisitionTime": BACKWARDS},
            "but AcquisitionTime",
        ),
        ({"TriggerTime": by_gate(1, 2, 3), "AcquisitionTime": BACKWARDS}, "but AcquisitionTime"),
        ({"InstanceNumber": by_gate(1, 2, 3), "EchoTime": by_gate(2, 4, 6)}, "differ in EchoTime"),
    ],
)
def test_a_doubtful_order_is_reported(write_series, clues, doubt):
    with pytest.warns(UserWarning, match=doubt):
        image = load_image(write_series("s", FRAMES, **MISLEADING | clues))
    assert np.array_equal(image.values, FRAMES)


def test_an_enhanced_files_frames_follow_their_times(write_series, tmp_path):
    def group(frame, z):
        outer, place, content = Dataset(), Dataset(), Dataset()
        place.ImagePositionPatient = [0, 0, z]
        content.FrameAcquisitionDateTime = f"2020010112000{frame}.5"
        outer.PlanePositionSequence, outer.FrameContentSequence = [place], [content]
        return outer

    file = pydicom.dcmread(write_series("s", FRAMES[0, :1], RescaleIntercept=0) / "CT0")
    file.set_pixel_data(FRAMES[[2, 0, 1]].reshape(6, 2, 3).astype("<i2"), "MONOCHROME2", 16)
    file.PerFrameFunctionalGroupsSequence = [group(at, z) for at in (2, 0, 1) for z in (0, 1)]
    file.save_as(tmp_path / "enhanced.dcm")
    assert np.array_equal(load_image(tmp_path / "enhanced.dcm").values, FRAMES)


def test_each_phase_may_be_a_series_of_its_own(write_series, tmp_path):
    (tmp_path / "4d").mkdir()
    for name, phase, frame in zip("cab", (0, 20, 100), FRAMES, strict=True):
        write_series(f"4d/{name}", frame, SeriesDescription=f"Chest 2.0, Gated, {phase}.0%")
    assert np.array_equal(read_series(tmp_path / "4d").image.values, FRAMES)
    listed = ",".join(str(tmp_path / "4d" / name) for name in "bac")
    assert np.array_equal(read_series(listed).image.values, FRAMES[::-1])
    write_series("4d/mean", FRAMES[1], SeriesDescription="Average")
    with pytest.warns(UserWarning, match="left out: CT, Average"):
        assert np.array_equal(read_series(tmp_path / "4d").image.values, FRAMES)
    with pytest.raises(InputError, match="4 DICOM series"):
        load_image(tmp_path / "4d")


@pytest.mark.parametrize(
    ("step", "decimals", "thickness"),
    [(0.625, 1, 0.625), (0.625, 1, 1.25), (0.25, 1, None), (0.15, 1, 0.15), (3.27, 0, 3.27)],
)
def test_rounded_positions_are_even_but_a_gap_is_not(write_series, step, decimals, thickness):
    true = -3.44 + step * np.arange(12)
    stated = true.round(decimals)
    image = load_image(write_series("s", SLICES, SliceThickness=thickness, **at_heights(stated)))
    assert np.array_equal(image.values, SLICES)
    found = image.grid.origin[0] + image.grid.spacing[0] * np.arange(12)
    assert np.abs(found - true).max() < 0.5 * 10.0**-decimals
    for gone in (1, 5):
        heights = at_heights(np.delete(stated, gone))
        with pytest.raises(InputError, match="missing slices"):
            load_image(write_series(f"gap{gone}", SLICES[1:], SliceThickness=thickness, **heights))


@pytest.mark.parametrize("heights", [[0, 5, 10, 16, 21, 26], [0, 0.6, 1.2, 1.8, 2.5, 3.2, 3.9]])
def test_uneven_slices_are_not_taken_for_rounded_ones(write_series, heights):
    attributes = {"SliceThickness": heights[1], **at_heights(heights)}
    with pytest.raises(InputError, match="mm apart"):
        load_image(write_series("s", SLICES[: len(heights)], **attributes))


def test_an_oblique_series_with_rounded_positions_and_cosines(write_series):
    down, normal = np.array([[0, np.cos(0.4), np.sin(0.4)], [0, -np.sin(0.4), np.cos(0.4)]])
    folder = write_series(
        "s",
        SLICES,
        spacing=(0.625, 0.4, 0.4),
        SliceThickness=0.625,
        ImageOrientationPatient=[1, 0, 0, *down.round(3)],
        ImagePositionPatient=lambda gate, z: (7.03 + z * 0.625 * normal).round(1).tolist(),
    )
    last = load_image(folder).grid.affine @ (11, 0, 0, 1)
    assert last[2::-1] == pytest.approx(7.03 + 11 * 0.625 * normal, abs=0.05)


def test_a_slope_of_zero(write_series):
    with pytest.raises(InputError, match="RescaleSlope is 0 in every"):
        load_image(write_series("all", SLICES, RescaleSlope=0))
    first = {"modality": "PT", "RescaleSlope": lambda gate, z: 0.5 ** (z % 3) * (z > 0)}
    blank = SLICES * (np.arange(12) > 0)[:, None, None]
    assert np.array_equal(load_image(write_series("blank", blank, **first)).values, blank)
    with pytest.warns(UserWarning, match="RescaleSlope is 0 in 1 slice"):
        assert np.array_equal(load_image(write_series("one", SLICES, **first)).values, blank)
    with pytest.warns(UserWarning, match="RescaleSlope is missing"):
        load_image(write_series("none", SLICES, RescaleSlope=None))
    with pytest.raises(InputError, match="RescaleSlope is missing in 1 slice"):
        load_image(write_series("some", SLICES, RescaleSlope=lambda gate, z: 1 if z else None))


@pytest.mark.parametrize(
    "padding",
    [{"PixelPaddingValue": 3000}, {"PixelPaddingValue": 2990, "PixelPaddingRangeLimit": 3010}],
)
def test_padding_becomes_air(write_series, padding):
    values = np.zeros((2, 4, 5))
    values[0, 0] = 3000 - 1024
    file = read_image_file(write_series("ct", values, **padding))
    assert np.array_equal(file.image.values, np.where(values, -1000, 0))
