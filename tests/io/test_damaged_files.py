"""Whatever happens to a file, it is either read or refused with an `InputError`."""

import re
from contextlib import suppress

import h5py
import numpy as np
import pytest
import scipy.io
import SimpleITK
import tifffile
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from learned_motion.core.errors import InputError
from learned_motion.io.formats.images import load_image
from learned_motion.io.study.any_study import load_study

pytestmark = pytest.mark.filterwarnings("ignore")
# Each example writes the damaged file anew, so the fixtures can be shared.
sharing = settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])

WORDS = ["", "0", "-1", "1e308", "1e-320", "nan", "2.5", "9" * 30, "{}", "{1,2}", "[", "[[1]]"]
WORDS += ["*a", "&a", "é", "\\", "'", ":", ".", "/", "x" * 5000, "{a: b}", '"\\0"', "? [a]", "-"]
edits = st.lists(st.tuples(st.integers(0, 999), st.sampled_from(WORDS)), min_size=1, max_size=2)
PARALLEL = """noise: gaussian
geometry: {type: parallel, bin_size: 2, angles_deg: angles.txt}
image: {shape: [4, 4], spacing: [1, 1]}
template: image.npy
gates: [{data: b.npy, time: 1, duration: 2, background: b.npy}]
"""
SCANNER = """version: 1
mu_map: mu.hv
scanner_centre: [1, 2, 3]
image: {spacing: [5, 10, 10]}
gates: [{data: a.hs, normalisation: a.hs}]
"""


def retyped(text, changes):
    pieces = re.split(r"([\w.\-]+)", text)
    numbers = [at for at, piece in enumerate(pieces) if re.fullmatch(r"[0-9.\-]+", piece)]
    for place, word in changes:
        among = numbers if place % 2 else range(1, len(pieces), 2)
        pieces[among[place // 2 % len(among)]] = word
    return "".join(pieces)


@pytest.mark.parametrize("name", ["parallel.yaml", "study.yaml", "a.hs", "mu.hv"])
@sharing
@given(edits)
@example([])
def test_mistyped_text(tmp_path, write_hs, write_hv, name, changes):
    write_hs(keys={"image scaling factor[1]": 1, "data offset in bytes[1]": 0})
    write_hv("mu.hv", np.full((7, 11, 11), 0.1), keys={"first pixel offset (mm) [3]": 0})
    np.save(tmp_path / "b.npy", np.ones((3, 5)))
    np.save(tmp_path / "image.npy", np.ones((4, 4)))
    (tmp_path / "angles.txt").write_text("0 60 120")
    (tmp_path / "parallel.yaml").write_text(PARALLEL)
    (tmp_path / "study.yaml").write_text(SCANNER)
    (tmp_path / name).write_text(retyped((tmp_path / name).read_text(), changes))
    with suppress(*[InputError] if changes else []):
        study = load_study(tmp_path / (name if name.endswith("yaml") else "study.yaml"))
        assert np.isfinite(study.gates[0].data).all() and np.isfinite(study.grid.affine).all()
        assert study.mu_map is None or study.mu_map.isfinite().all()


@pytest.fixture
def originals(tmp_path, write_series):
    values = np.arange(60, dtype=np.float32).reshape(2, 6, 5)
    for name in ("a.nii", "a.nii.gz", "a.mha"):
        SimpleITK.WriteImage(SimpleITK.GetImageFromArray(values), tmp_path / name)
    np.save(tmp_path / "a.npy", values)
    np.savez(tmp_path / "a.npz", values)
    scipy.io.savemat(tmp_path / "a.mat", {"values": values})
    tifffile.imwrite(tmp_path / "a.tif", values)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["values"] = values
    write_series("ct", values)
    return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.mha", "a.npy", "a.npz", "ct/CT0"])
@sharing
@given(st.lists(st.tuples(st.integers(0, 9999), st.integers(0, 255)), min_size=1, max_size=4))
def test_changed_bytes(tmp_path, originals, name, changes):
    raw = bytearray(originals[tmp_path / name])
    for place, byte in changes:
        raw[place % len(raw)] = byte
    (tmp_path / name).write_bytes(raw)
    with suppress(InputError):
        image = load_image(tmp_path / name)
        assert image.values.isfinite().all() and np.isfinite(image.grid.affine).all()


def test_files_that_are_cut_short_are_refused(originals):
    for path, raw in originals.items():
        for share in (0, 0.1, 0.5):
            path.write_bytes(raw[: int(share * len(raw))])
            with pytest.raises(InputError, match=path.name):
                load_image(path)
