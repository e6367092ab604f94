import pytest

from learned_motion.core.atomic import atomic_file


def test_a_file_is_replaced_whole_or_not_at_all(tmp_path):
    path = tmp_path / "notes.txt"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_file(path) as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("notes.txt", "old")]
    with atomic_file(path) as draft:
        draft.write_text("new")
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("notes.txt", "new")]
