from dataclasses import replace

import numpy as np
import pytest
import torch

import learned_motion as lm

_GEOMETRY = lm.ParallelGeometry(tuple(np.arange(6) * np.pi / 6), 10, 2.0)
_GRID = lm.Grid((7, 8), (2.0, 2.0))
_ONES, _WATER = np.ones((6, 10)), np.full((7, 8), 0.096)


def _run(gate=(), study=(), method="mlem"):
    gates = [
        lm.Gate(_ONES, _GEOMETRY),
        lm.Gate(**{"data": _ONES, "geometry": _GEOMETRY, **dict(gate)}),
    ]
    return lm.reconstruct(
        lm.Study(**{"gates": gates, "grid": _GRID, **dict(study)}), method, iterations=1
    )


def test_transposed_sinograms_are_refused_at_once():
    with pytest.raises(lm.InputError, match=r"gates\[0\]\.data.*\(10, 6\).*transpose"):
        lm.Study([lm.Gate(_ONES.T, _GEOMETRY)], _GRID)


@pytest.mark.parametrize("method", ["mmlem", "tv"])
@pytest.mark.parametrize(
    ("gate", "study", "message"),
    [
        ({"data": _ONES[None]}, {}, r"gates\[1\]: 'data' has the shape \(1, 6, 10\)"),
        ({"data": -_ONES}, {}, "Counts cannot be negative"),
        ({"data": np.nan * _ONES}, {"noise": "gaussian"}, "'data' holds NaN"),
        ({"data": 1j * _ONES}, {}, "real numbers"),
        ({"data": "gate.npy"}, {}, "real numbers"),
        ({"background": _ONES.T}, {}, "'background' .* transpose"),
        ({"background": -_ONES}, {}, "'background' holds negative"),
        ({"multiplicative": 0 * _ONES}, {}, "zero everywhere"),
        ({"multiplicative": np.inf * _ONES}, {}, "infinite"),
        ({"weights": _ONES}, {}, "for noise='gaussian'"),
        ({"weights": -_ONES}, {"noise": "gaussian"}, "'weights' holds negative"),
        ({"duration": 0}, {}, "'duration' must be positive"),
        ({"duration": "long"}, {}, "'duration' must be a number"),
        ({"time": 1}, {}, r"gates\[0\] has no 'time'"),
        ({"time": np.nan}, {}, "'time' must be finite"),
        ({"geometry": None}, {}, "must be a Geometry"),
        ({"motion": np.zeros((7, 8, 2))}, {}, "'motion' has the shape"),
        ({"mu_map": np.nan * _WATER}, {}, "'mu_map' holds NaN"),
        ({}, {"mu_map": _WATER.T}, "mu_map has the shape"),
        ({}, {"mu_map": 1000 + _WATER}, "Convert it to 1/cm"),
        ({}, {"template": _ONES}, "template has the shape"),
        ({}, {"noise": "white"}, "Unknown noise"),
        ({}, {"gates": []}, "at least one Gate"),
        ({}, {"grid": (7, 8)}, "must be a Grid"),
    ],
)
def test_a_faulty_study_is_refused_with_its_cause(gate, study, message, method):
    with pytest.raises(lm.InputError, match=message):
        _run(gate, study, method)


@pytest.mark.parametrize(
    ("gate", "study", "name"),
    [({"background": _ONES}, {}, "gates"), ({}, {"mu_map": _WATER / 10}, "counts")],
)
def test_doubts_are_refused_until_the_study_insists(gate, study, name):
    with pytest.raises(lm.InputError, match=f"insist.*{name}"):
        _run(gate, study)
    assert _run(gate, {**study, "insist": name}).image.isfinite().all()


@pytest.mark.parametrize("method", ["mmlem", "lddmm"])
def test_tensors_and_arrays_serve_alike(method, tmp_path):
    data, factors, background = np.random.default_rng(0).poisson(20, (3, 6, 10)) + 1.0

    def study(sinogram, image):
        corrections = sinogram(factors / 20), sinogram(background / 20)
        gate = lm.Gate(sinogram(data), _GEOMETRY, sinogram(2.0), None, *corrections)
        moving = replace(gate, motion=image(np.ones((2, 7, 8))))
        return lm.Study([gate, moving], _GRID, mu_map=image(_WATER))

    usual = study(np.asarray, lambda values: torch.tensor(values).float())
    swapped = study(lambda values: torch.tensor(values, requires_grad=True), np.asarray)
    first, second = (
        lm.reconstruct(each, method, "given", iterations=2) for each in (usual, swapped)
    )
    assert first.image.equal(second.image)
    assert np.array_equal(lm.load_study(lm.save_study(swapped, tmp_path / "s")).gates[0].data, data)
