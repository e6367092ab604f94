import math
import pickle
import re

import numpy as np
import pytest

from learned_motion.acquisitions.cylindrical.geometry import Scanner, Segment
from learned_motion.core.errors import InputError
from learned_motion.io.formats.interfile.header import Header
from learned_motion.io.formats.interfile.layout import read_layout
from learned_motion.io.formats.interfile.sinograms import load_sinogram, save_sinogram

FORMAT, BYTES, ORDER = "!number format", "!number of bytes per pixel", "imagedata byte order"
DIMENSIONS = [
    "Number of rings",
    "Number of detectors per ring",
    "Inner ring diameter (cm)",
    "Distance between rings (cm)",
    "Default bin size (cm)",
]


def test_a_clean_header(write_hs, counts):
    found = load_sinogram(write_hs(keys={"image duration (sec)[1]": 7.5}))
    assert found.geometry.scanner == Scanner(4, 32, 100.0, 10.0, 0.0, 10.0)
    assert found.geometry.segments == (Segment(-1, -1, 3), Segment(0, 0, 4), Segment(1, 1, 3))
    assert (found.geometry.bin_size, found.duration) == (None, 7.5)
    assert np.array_equal(found.data, counts)
    assert np.array_equal(found.data.read_views(np.array([5, 1])), counts[:, [5, 1]])


@pytest.mark.parametrize(
    "retyped",
    [
        lambda text: text.upper().encode(),
        lambda text: text.replace("!", "").replace(" ", "  ").replace(":=", "\t:=\t").encode(),
        lambda text: re.sub(r"(?<=\w) ", "_", text.replace(" := ", ":=")).encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r").encode("utf-16"),
        lambda text: text.replace("\n", " ; é\n\n; Number of rings := 9\n").encode("cp1252"),
        lambda text: text.replace("3,4,", "3, \\\n 4,").replace("1.0", "1,0").encode(),
        lambda text: text.replace(":= a.s", r":= C:\old\place\a.s").encode(),
        lambda text: (text + "Number of rings := 9\n").encode(),
    ],
)
def test_retyped_headers(write_hs, counts, retyped):
    path = write_hs()
    clean = load_sinogram(path).geometry
    path.write_bytes(retyped(path.read_text()))
    found = load_sinogram(path)
    assert np.array_equal(found.data, counts)
    assert found.geometry.segments == clean.segments
    assert np.array_equal(found.geometry.bin_positions(), clean.bin_positions())


@pytest.mark.parametrize("dtype", ["u1", "<i2", ">i2", ">u2", "<u4", ">i4", ">f4", "<f8", ">f8"])
def test_number_types_are_kept(write_hs, counts, dtype):
    dtype = np.dtype(dtype)
    keys = {
        FORMAT: {"u": "unsigned integer", "i": "signed integer", "f": "float"}[dtype.kind],
        BYTES: dtype.itemsize,
        ORDER: "BIGENDIAN" if dtype.byteorder == ">" else "LITTLEENDIAN",
    }
    values = np.asarray(load_sinogram(write_hs(raw=counts.astype(dtype).tobytes(), keys=keys)).data)
    assert values.dtype == dtype.newbyteorder("=")
    assert np.array_equal(values, counts)


def test_defaults_are_stirs(write_hs, counts):
    keys = {FORMAT: None, ORDER: None, BYTES: 2, "applied corrections": None}
    with pytest.warns(UserWarning, match="taken as arc-corrected"):
        found = load_sinogram(write_hs(raw=counts.astype(">u2").tobytes(), keys=keys))
    assert np.array_equal(found.data, counts)
    assert found.geometry.bin_size == 10


@pytest.mark.parametrize("key", ["image scaling factor[1]", "quantification units"])
def test_scale_and_offset(write_hs, counts, key):
    keys = {FORMAT: "signed integer", BYTES: 2, key: 0.25, "data offset in bytes[1]": 7}
    path = write_hs(raw=b"1234567" + (4 * counts).astype("<i2").tobytes(), keys=keys)
    assert np.array_equal(load_sinogram(path).data, counts)


def test_views_first_and_any_order_of_segments(write_hs, counts, tmp_path):
    keys = {
        "matrix axis label [3]": "view",
        "!matrix size [3]": 8,
        "matrix axis label [2]": "axial coordinate",
        "!matrix size [2]": "{4,3,3}",
        "minimum ring difference per segment": "{0,1,-1}",
        "maximum ring difference per segment": "{0,1,-1}",
    }
    raw = b"".join(s.swapaxes(0, 1).tobytes() for s in (counts[3:7], counts[7:], counts[:3]))
    found = load_sinogram(write_hs("b.hs", raw, keys))
    assert found.geometry == load_sinogram(write_hs()).geometry
    assert np.array_equal(found.data, counts)
    save_sinogram(counts, found.geometry, tmp_path / "c.hs", 3, like=read_layout(found.header))
    assert (tmp_path / "c.s").read_bytes() == raw
    again = load_sinogram(tmp_path / "c.hs")
    assert (again.geometry, again.duration) == (found.geometry, 3)


def test_time_frames(write_hs, counts):
    keys = {"number of time frames": 2, "image duration (sec)[2]": 9}
    path = write_hs(raw=counts.tobytes() + (2 * counts).tobytes(), keys=keys)
    second = load_sinogram(f"{path}:2")
    assert np.array_equal(second.data, 2 * counts) and second.duration == 9
    with pytest.raises(InputError, match=r"a\.hs:1"):
        load_sinogram(path)


def test_a_sinogram_holds_no_values_in_memory(write_hs, counts):
    assert len(pickle.dumps(load_sinogram(write_hs()).data)) < counts.nbytes / 4


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("ECAT 931", (8, 512, 517, 13.5)),
        ("ecat_962", (32, 576, 419, 4.85)),
        ("ECAT HR+", (32, 576, 419, 4.85)),
        ("mMR", (64, 504, 335, 4.0625)),
    ],
)
def test_scanners_by_name(write_hs, name, expected):
    keys = dict.fromkeys(DIMENSIONS) | {"originating system": name}
    scanner = load_sinogram(write_hs(keys=keys)).geometry.scanner
    found = scanner.rings, scanner.detectors_per_ring, scanner.radius, scanner.ring_distance
    assert found == expected


def test_an_unstated_view_offset_is_asked_for(write_hs):
    keys = dict.fromkeys(DIMENSIONS) | {"originating system": "ECAT 953"}
    with pytest.raises(InputError, match=":= -15"):
        load_sinogram(write_hs(keys=keys))
    stated = load_sinogram(write_hs(keys=keys | {"View offset (degrees)": -15})).geometry.scanner
    assert (stated.rings, stated.radius, stated.view_offset) == (16, 389.5, math.radians(-15))


@pytest.mark.parametrize("name", ["thorax/prompts_g1.hs", "geometry/mmr_span11_template.hs"])
def test_the_table_of_scanners_agrees_with_stirs_headers(cases, tmp_path, name):
    text = (cases / name).read_text()
    short = re.sub(r"(?is)scanner parameters:=.*end scanner parameters:=", "", text)
    (tmp_path / "short.hs").write_text(short)
    assert "Number of rings" not in short
    assert read_layout(Header(tmp_path / "short.hs")) == read_layout(Header(cases / name))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"number of dimensions": 5, "matrix size [5]": 13}, "time-of-flight"),
        ({"Scanner geometry (BlocksOnCylindrical/Cylindrical/Generic)": "Generic"}, "block and"),
        ({"data format": "CoincidenceList"}, "list-mode"),
        ({"imaging modality": "nucmed"}, "SPECT"),
        ({"%SMS-MI version number": 3.4, "%listmode header file": ""}, "Siemens"),
        ({"patient rotation": "left"}, "patient position"),
        ({"!matrix size [1]": 12}, "3,840 bytes.*has 3,520"),
        ({"!matrix size [1]": 10}, "3,200 bytes.*has 3,520"),
        ({"!matrix size [2]": 10**10}, "above the limit"),
        ({"!matrix size [4]": 5}, "3 values for 5 segments"),
        ({"Number of rings": 2}, "2 rings cannot give"),
        ({"Number of rings": None}, "not known by name"),
        ({"number_of_rings": 5}, "given as '4' and '5'"),
        ({"name of data file": "gone.s"}, "gone.s does not exist"),
        ({FORMAT: "ascii"}, "number format"),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(write_hs, keys, message):
    with pytest.raises(InputError, match=rf"a\.hs.*{message}"):
        load_sinogram(write_hs(keys=keys))
