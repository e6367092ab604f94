import numba
import pytest

from learned_motion.core.kernels import in_chunks, in_threads, kernel, using_threads


def doubled(number):
    return 2 * number


def zeroed(content):
    middle = len(content) // 4
    return content[:middle] + bytes(64) + content[middle + 64 :]


def compiles():
    compiled = kernel(doubled)
    assert compiled(21) == 42
    return not compiled.stats.cache_hits


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert compiles() and not compiles()
    return tmp_path


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda _: b"", lambda content: content[:99], zeroed])
def test_a_damaged_cache_is_made_again(cache, suffix, damage):
    (file,) = cache.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert compiles() and not compiles()


def test_a_cache_that_cannot_be_written_is_done_without(cache):
    (file,) = cache.rglob("*.nbi")
    file.unlink()
    file.mkdir()  # This stops the superuser too.
    assert compiles() and compiles()


def test_work_on_threads_keeps_its_order_and_may_start_more_work():
    def summed(count):
        return sum(in_chunks(lambda start, stop: sum(range(start, stop)), count))

    with using_threads(3):
        assert in_threads(summed, range(9)) == [sum(range(count)) for count in range(9)]
