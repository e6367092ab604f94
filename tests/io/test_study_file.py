import json
from dataclasses import replace

import numpy as np
import pytest
import torch

from learned_motion.core.errors import InputError
from learned_motion.core.grid import Grid
from learned_motion.core.sinogram import LazySinogram, read_views
from learned_motion.io.study.any_study import load_study
from learned_motion.io.study.writer import save_study

CLEAN = """version: 1
noise: poisson
geometry:
  type: parallel
  bin_size: 1.5
  angles_deg: [0, 45, 90, 135]
image: {shape: [5, 6], spacing: [2.5, 0.001]}
gates:
- data: données/new.npy
  duration: 0.5
- {data: b.npy, duration: 2.5}
"""
DATA = np.arange(28, dtype=np.uint16).reshape(4, 7)


@pytest.fixture
def load(tmp_path):
    (tmp_path / "données").mkdir()
    np.save(tmp_path / "données" / "new.npy", DATA)
    np.save(tmp_path / "b.npy", DATA + 1)

    def load(text, encoding="utf-8", **options):
        (tmp_path / "study.yaml").write_bytes(text.encode(encoding))
        return load_study(tmp_path, **options)

    return load


def assert_clean(study):
    assert study.grid == Grid((5, 6), (2.5, 0.001))
    assert [gate.duration for gate in study.gates] == [0.5, 2.5]
    for gate, data in zip(study.gates, (DATA, DATA + 1), strict=True):
        assert np.array_equal(gate.data, data) and gate.data.dtype == np.uint16
        assert gate.geometry.angles == pytest.approx(np.arange(4) * np.pi / 4)
        assert (gate.geometry.bins, gate.geometry.bin_size) == (7, 1.5)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp850"]
)
def test_encodings(load, encoding):
    assert_clean(load(CLEAN.replace("\n", "\r\n"), encoding))


@pytest.mark.parametrize(("name", "encoding"), [("桐埴", "cp932"), ("Фаза", "cp1251")])
def test_a_name_in_another_code_page(load, tmp_path, name, encoding):
    (tmp_path / "données").rename(tmp_path / name)
    assert_clean(load(CLEAN.replace("données", name), encoding))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("\n  type", "\n  Type"),
        ("\n  type: parallel\n  bin_size: 1.5\n  ", "\n\ttype:\tParallel\n\tbin size: 1.5\n\t"),
        ("\n  type", "\n\ttype"),
        ("version", "Mouse 7, second scan\n\nversion"),
        ("\n", "  # comment\n\n"),
        (".", ","),
        ("0.001", "1e-3"),
        ("[2.5, 0.001]", "[2,5; 0,001]"),
        ("[5, 6]", "5 x 6"),
        ("[0, 45, 90, 135]", "[0,45,90,\n    135]"),
        ("[0, 45, 90, 135]", "0; 45; 90; 135"),
        ("données/new.npy", r".\Données\NEW.npy"),
        ("données/new.npy", r'"données\new.npy"'),
        ("données/new.npy", json.dumps("données\\new.npy")),
        ("données/new.npy", "\u201cdonne\u0301es/new.npy\u201d"),
        ("bin_size: ", "bin_size:"),
        ("{data: b.npy,", "{<<: {data: b.npy, duration: 9}, mu_map: ~, motion: None,"),
    ],
)
def test_ways_of_typing_it(load, old, new):
    assert_clean(load(CLEAN.replace(old, new).replace(",npy", ".npy")))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("duration: 2.5", "duraton: 2.5", r"gates\[1\].*'duraton'. Did you mean 'duration'"),
        ("noise: poisson", "insist: [count]", "insist.*Did you mean 'counts'"),
        ("noise: poisson", "mu_map:  # ct.nii", "'mu_map' has no value"),
        ("duration: 0.5", "background:", r"gates\[0\].*'background' has no value"),
        ("noise:", "nosie:", "Did you mean 'noise'"),
        ("b.npy", "bb.npy", r"gates\[1\].*bb.npy does not exist. Did you mean 'b.npy'"),
        ("b.npy", "'${oc.env:HOME}'", r"\$\{oc.env:HOME\} does not exist"),
        ("b.npy", "!!python/object/apply:os.getcwd []", r"gates\[1\].data"),
        ("version: 1", "version: 2\nnew: 1", "Upgrade"),
        ("duration: 0.5", "duration: 0", r"gates\[0\].duration"),
        ("duration: 0.5", "duration: 60 s", "without a unit"),
        ("duration: 0.5", "duration: 1,200", "1.200 or 1200"),
        ("duration: 0.5", "time: 0.5", r"gates\[0\] has no 'duration'"),
        ("duration: 0.5", "data: b.npy", "line 10: 'data' is given twice"),
        ("  bin_size: 1.5\n", "", "'geometry.bin_size' is missing"),
        ("  bin_size", "    bin_size", "line 5"),
        ("angles_deg", "angles_rad", "look like degrees"),
        ("45, 90,", "45, x,", r"angles_deg\[2\]"),
        (", 135]", "]", "4 views of 7 bins, but angles_deg has 3"),
        ("[5, 6]", "[100000, 100000]", "above the limit"),
        ("[5, 6], spacing: [2.5, 0.001]", "[2, 5, 6]", "same number of slices"),
        ("gates:", "gates:" + "\n- b.npy" * 1024, "at most 1024"),
        ("version: 1", "a: " + "[" * 5000, "limits"),
        ("version: 1", "a: &a [*a]", "limits"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_keys(load, old, new, message):
    with pytest.raises(InputError, match=rf"study\.yaml.*{message}"):
        load(CLEAN.replace(old, new))


@pytest.mark.parametrize("typed", ["[counts]", "Counts", "\n- counts"])
def test_what_a_study_insists_on_is_kept(load, tmp_path, typed):
    study = load(f"{CLEAN}insist: {typed}\n")
    assert load_study(save_study(study, tmp_path / "again")).insist == ("counts",)


def test_nested_aliases_are_refused_unexpanded(load):
    levels = [f"a{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * 9)}]" for n in range(12)]
    with pytest.raises(InputError, match="limits"):
        load("\n".join(["a0: &a0 x", *levels]))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA.T, "swapped"),
        (DATA[:, 1:], r"shape \(4, 6\), but new.npy has \(4, 7\)"),
        (np.where(DATA == 5, np.nan, DATA), "NaN"),
        (DATA - 1.0, "negative.*noise: gaussian"),
        (DATA.ravel(), "view, bin"),
    ],
)
def test_bad_data(load, tmp_path, data, message):
    np.save(tmp_path / "b.npy", data)
    with pytest.raises(InputError, match=rf"b\.npy.*{message}"):
        load(CLEAN)


def test_gaussian_data_may_be_negative_and_other_ranks_data_are_not_checked(load, tmp_path):
    np.save(tmp_path / "b.npy", DATA - 1.0)
    assert load(CLEAN.replace("poisson", "gaussian")).gates[1].data.min() == -1
    assert isinstance(load(CLEAN, gates=[0]).gates[1].data, LazySinogram)


def test_a_large_array_stays_on_disk_in_its_own_type(load, tmp_path):
    data = np.random.default_rng(0).integers(0, 9, (1100, 4, 2000), np.uint16)
    np.save(tmp_path / "b.npy", data)
    study = load(
        "geometry: {bin_size: 1, angles_deg: [0, 9, 18, 27]}\nimage: {spacing: 99}\ngates: [b.npy]"
    )
    assert isinstance(study.gates[0].data, LazySinogram)
    some = read_views(study.gates[0].data, np.array([3, 1]))
    assert some.dtype == np.uint16 and np.array_equal(some, data[:, [3, 1]])


def test_corrections_are_combined_and_shared(load, write_hs, counts):
    factors = np.where(counts == 20, 0, 4).astype("<f4")
    write_hs("norm.hs", factors.tobytes())
    for name, duration in (("a", 3), ("b", 5)):
        write_hs(f"{name}.hs", keys={"image duration (sec)[1]": duration})
    gate = "normalisation: norm.hs, multiplicative: a.hs, background: [a.hs, b.hs]"
    first, second = load(f"gates:\n- {{data: a.hs, {gate}}}\n- {{data: b.hs, {gate}}}").gates
    assert (first.duration, second.duration) == (3, 5)
    assert first.multiplicative is second.multiplicative and first.background is second.background
    assert np.array_equal(first.multiplicative, np.where(factors, counts / 4, 0))
    assert np.array_equal(first.background, 2 * counts)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"View offset (degrees)": 3}, "view offset"),
        ({"applied corrections": "{arc correction}"}, "arc correction"),
        ({"Inner ring diameter (cm)": 30}, "dimensions"),
        ({"start horizontal bed position (mm)": 150}, "bed position"),
        ({"patient orientation": "feet_in"}, "HFS in .*a.hs but FFS in"),
    ],
)
def test_gates_that_do_not_belong_together(load, write_hs, keys, message):
    write_hs(keys={"start horizontal bed position (mm)": 0, "patient orientation": "head_in"})
    write_hs("b.hs", keys=keys)
    with pytest.raises(InputError, match=message):
        load("gates: [a.hs, b.hs]")


def test_unequal_counts_without_durations_are_questioned(load, write_hs, counts):
    write_hs(), write_hs("b.hs", (2 * counts).tobytes())
    with pytest.raises(InputError, match="Give each its 'duration'"):
        load("gates: [a.hs, b.hs]")
    with pytest.warns(UserWarning, match="equally long"):
        load("gates: [a.hs, b.hs]\ninsist: [gates]")


def test_a_correction_that_one_gate_lacks_is_refused(load):
    text = CLEAN.replace("duration: 2.5", "duration: 2.5, background: b.npy")
    with pytest.raises(InputError, match=r"gates\[0\] has no 'background'"):
        load(text)
    assert load(f"{text}insist: [gates]").gates[0].background is None


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["derenzo", "thorax", "mmr_measured", "dynamic_ct"])
def test_the_reference_cases_there_and_back(cases, tmp_path, name):
    study = load_study(cases / name / "study.yaml")
    field = torch.rand(study.grid.ndim, *study.grid.shape)
    study = replace(study, gates=tuple(replace(gate, motion=field) for gate in study.gates))
    again = load_study(save_study(study, tmp_path))
    assert again.grid.matches(study.grid) and again.times == study.times
    for ours, theirs in zip(again.gates, study.gates, strict=True):
        assert (ours.geometry, ours.duration) == (theirs.geometry, theirs.duration)
        for part in ("data", "multiplicative", "background", "mu_map", "motion"):
            assert np.array_equal(getattr(ours, part), getattr(theirs, part))


def test_units_without_a_mu_map_are_refused(load):
    with pytest.raises(InputError, match="'mu_map_units' needs a 'mu_map'"):
        load(f"{CLEAN}mu_map_units: HU\n")
