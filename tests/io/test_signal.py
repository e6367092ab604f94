import pytest

from learned_motion.core.errors import InputError
from learned_motion.io.formats.signal import load_signal


def loaded(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "signal.csv"
    path.write_bytes(text.encode(encoding))
    return [column.tolist() for column in load_signal(path)]


@pytest.mark.parametrize(
    "text",
    [
        "time_s,amplitude\n0,1.5\n0.5,-2\n1,3\n",
        "0 1.5\r\n0.5   -2\r\n1 3",
        "Belt export\n\nZeit;Wert\n0;1,5\n0,5;-2\n1;3\n;\n",
        "value\tTime (ms)\n1.5\t0\n-2\t500\nNaN\t700\n3\t1000\n",
        '# a comment\n,t,marker,resp\n0,0,7,"1,5"\n1,0.5,7,-2\n2,1,7,3\n',
        "value,time_ms\nNaN,-500\nNaN,NaN\n1.5,0\n-2,500\n3,1000\n",
        "Start time,12:00\nRate,2\n0,1.5\n0.5,-2\n1,3\nEnd of data\n",
        "1,3\n0.5,-2\n0,1\n0,2\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_tables_are_read_as_people_save_them(tmp_path, text, encoding):
    assert loaded(tmp_path, text, encoding) == [[0, 0.5, 1], [1.5, -2, 3]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows of numbers"),
        ("0,1\n1,high\n", "Line 2 .* 'high'"),
        ("0,high\n1,1\n2,3\n", "Line 1 .* 'high'"),
        ("0.0.1,5\n1,1\n2,3\n", "Line 1 .* '0.0.1'"),
        ("time_ms,value\nzero,5\n1,1\n2,3\n", "Line 2 .* 'zero'"),
        ("time_s,value\n0;5\n1,1\n2,3\n", "Line 2 .* '0;5'"),
        ("0,1\n1;5\n2,3\n3,1\n", "Line 2 .* '1;5'"),
        ("0,1\n1,1\n", "never changes"),
        ("0,0,1,5\n0,5,2,5\n", "Decimal commas"),
        ("0,1\n0,5,2,5\n", "more columns"),
        ("0.1,0\n0.9,1\n0.2,2\n0.8,3\n", "swapped"),
    ],
)
def test_an_unclear_table_is_refused_with_its_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        loaded(tmp_path, text)
