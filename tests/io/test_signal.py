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
        '# a comment\n,t,marker,amplitude\n0,0,7,"1,5"\n1,0.5,7,-2\n2,1,7,3\n',
        "value,time_ms\nNaN,-500\nNaN,NaN\n1.5,0\n-2,500\n3,1000\n",
        "Start time,12:00\nRate,2\n0,1.5\n0.5,-2\n1,3\nEnd of data\n",
        "1,3\n0.5,-2\n0,1\n0,2\n",
        "Recorded 3 May 2024\ntime (s) belt\n0 1.5\n0.5 -2\n1 3\n",
        "2024-05-03 12:00\n0 1.5\n0.5 -2\n1 3\n",
        "Run,2,of,3\n0,0;1,5\n0,5;-2,0\n1,0;3,0\n",
        "3 May 2024\n0 1.5\n0.5 -2\n1 3\n",
        "2024,5\ntime,belt\n0,1.5\n0.5,-2\n1,3\n",
        "time,belt\n0,00,1,50\n0,50,-2,00\n1,00,3,00\n",
        "time_ms,belt\n0;1,5\n500;-2\n1000;3\n",
        "Time,Belt,Mark\nms,V,\n0,1.5,\n500,-2,P\n1000,3,\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_tables_are_read_as_people_save_them(tmp_path, text, encoding):
    assert loaded(tmp_path, text, encoding) == [[0, 0.5, 1], [1.5, -2, 3]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows of two numbers"),
        ("time,belt\n0 s,1\n1 s,2\n2 s,0\n", "without units"),
        ("0,1\n1,high\n2,3\n3,1\n", "line 2: 'high'"),
        ("0,high\n1,1\n2,3\n", "line 1: 'high'"),
        ("0.0.1,5\n1,1\n2,3\n", "line 1: '0.0.1'"),
        ("0,1\n1;5\n2,3\n3,1\n", "line 2: '1;5'"),
        ("time,belt\n0,1,5\n1,2,5\n2,0,5\n", "line 2 has 3 numbers under 2 headings"),
        ("time,Respiration Rate (bpm)\n0,12\n1,13\n", "only 'respiration rate"),
        ("time,chest,abdomen\n0,1,2\n1,3,5\n", "Name two of them"),
        ("0,1\n1,1\n", "never changes"),
        ("0,0,1,5\n0,5,2,5\n", "Decimal commas"),
        ("0,1\n0,5,2,5\n1,2\n2,1\n", "Decimal commas"),
        ("0.1,0\n0.9,1\n0.2,2\n0.8,3\n", "swapped"),
    ],
)
def test_an_unclear_table_is_refused_with_its_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        loaded(tmp_path, text)


def test_of_several_columns_the_depth_is_taken_and_named(tmp_path):
    text = "time,Force (N),Respiration Rate (bpm)\n0,1.5,\n0.5,-2,14\n1,3,15\n"
    with pytest.warns(UserWarning, match=r"column 'force \(n\)'"):
        assert loaded(tmp_path, text) == [[0, 0.5, 1], [1.5, -2, 3]]
