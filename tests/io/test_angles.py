import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from learned_motion.core.errors import InputError
from learned_motion.io.formats.angles import check_units, read_angles

ANGLES = [0.5, 1.5, 2.5, 3.5]


@pytest.mark.parametrize(
    "text",
    [
        "0.5\n1.5\n2.5\n3.5",
        "0,5\n1,5\n2,5\n3,5\n",
        "0.5,1.5,2.5,3.5,",
        "0,5; 1,5; 2,5; 3,5",
        "0,5\t1,5\t2,5\t3,5",
        "0,5, 1,5, 2,5, 3,5",
        "4 angles in °\n\n5e-1\n\n1.5 # second\n+2.5\n0.35D+01\n\n",
        "view,angle\n1,0.5\n2,1.5\n3,2.5\n4,3.5",
        '"angle"\n"0,5"\n"1,5"\n"2,5"\n"3,5"',
        "[0.5 1.5\n 2.5 3.5]",
        "4\n0.5 deg\n1.5 deg\n2.5°\n3.5",
    ],
)
def test_lists_as_they_are_typed(tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    assert read_angles(tmp_path / "a.txt", 4) == ANGLES


@given(
    st.lists(st.floats(-720, 720).filter(lambda angle: angle % 1), min_size=1, max_size=9),
    st.sampled_from(["\n", "\r\n", "\r", "\t", ";", "; ", ", ", " ", "\n\n"]),
    st.sampled_from(".,"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]),
    st.sampled_from(["", "Angles (°)\n", "# über\n"]),
)
def test_any_way_of_saving_a_list(tmp_path_factory, angles, separator, point, encoding, title):
    path = tmp_path_factory.getbasetemp() / "angles.txt"
    text = title + separator.join(repr(angle).replace(".", point) for angle in angles)
    path.write_bytes(text.encode(encoding))
    assert read_angles(path, len(angles)) == angles


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1\n2\nn/a\n4", "line 3: 'n/a'"),
        ("0,0\n1,45\n2,90\n3,135", "decimal comma"),
        ("0\n45\n90\n(45)", r"line 4: '\(45"),
        ("", "no angles"),
    ],
)
def test_lists_that_are_refused(tmp_path, text, message):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        read_angles(tmp_path / "a.txt", 4)


def test_mistaken_units_are_noticed_but_golden_angles_and_narrow_gates_are_not():
    check_units([("angles_rad", np.arange(50) * 1.94161)])
    check_units([("angles_deg", [0, 2, 4]), ("angles_deg", [6, 8, 10])])
    with pytest.raises(InputError, match="look like degrees"):
        check_units([("angles_rad", np.arange(180))])
    with pytest.raises(InputError, match="look like radians"):
        check_units([("angles_deg", np.linspace(0, np.pi, 60))])
