"""`make gpu`, at tiny sizes on the stand-in."""

from dataclasses import replace

import pytest

import learned_motion as lm
from benchmarks import gpu
from learned_motion.acquisitions.cylindrical.geometry import CylindricalGeometry, Scanner, Segment


def test_it_prints_every_table_and_a_profile(training_card, capsys, monkeypatch):
    every = gpu.small_jobs  # Other tests run the slow ones on the stand-in.
    monkeypatch.setattr(
        gpu, "small_jobs", lambda sizes: (it for it in every(sizes) if "fbp" in it[0])
    )
    scanner = CylindricalGeometry(Scanner(4, 48, 300.0, 50.0), (Segment(-1, 1, 7),), 24, 21)
    grids = scanner.centred_grid((7, 12, 12), (25.0, 32.0, 32.0)), lm.Grid((5, 9, 9), (40.0,) * 3)
    keys = ("iterations", 1), ("motion", "none"), ("prior", "none"), ("uncorrected", "false")
    sizes = gpu.Sizes(scanner, grids[0], 2, 2e4, grids[1], 16, 1e4, 2, 16, 1e4, keys)
    keys = "model.widths=[4,8]", "model.schedule=[[2,4,2]]", "data.batch_size=1"
    sizes = replace(sizes, steps=1, sample=(8, 12, 12), precisions=("32-true",), training_keys=keys)
    assert gpu.check(training_card.name, sizes)
    printed = capsys.readouterr().out
    assert printed.count("| --- | --- |\n") == 5 and "(reconstruct)" in printed


def test_it_stops_without_a_card(monkeypatch):
    monkeypatch.setattr("sys.argv", ["gpu"])
    with pytest.raises(SystemExit, match="no card"):
        gpu.main()
