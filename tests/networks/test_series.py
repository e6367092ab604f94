import numpy as np
import pytest
import torch
from scipy import fft

from learned_motion.core.errors import InputError
from learned_motion.deform.fields import exponential
from learned_motion.deform.smoothing import gaussian_blur
from learned_motion.networks import series_evidence, series_posterior
from learned_motion.networks.architectures import make_network
from learned_motion.networks.logarithm import logarithm
from learned_motion.networks.series import SeriesNetwork
from learned_motion.networks.series_posterior import Belief, Misfit, most_probable

SHAPES = [(40, 36), (14, 20, 18)]


def blobs(shape, shift=0.0):
    axes = torch.meshgrid(
        *(torch.arange(size, dtype=torch.float32) for size in shape), indexing="ij"
    )
    points = torch.stack([*axes[:-1], axes[-1] - shift], -1)
    rng = np.random.default_rng(0)
    centres = torch.tensor(rng.uniform(0.3, 0.7, (6, len(shape))) * shape).float()
    return sum(torch.exp(-(points - centre).square().sum(-1) / 10) for centre in centres)


def varied(ndim):
    """A network whose heads are not zero, so that every cue has a say."""
    network = SeriesNetwork(ndim).eval().requires_grad_(False)
    for parameter in (*network.local.parameters(), *network.overall[-1].parameters()):
        parameter.normal_(0, 0.05)
    return network


@pytest.mark.parametrize("shape", SHAPES)
def test_equal_gates_give_no_motion_and_a_shift_is_found(shape):
    series = torch.stack([blobs(shape), blobs(shape), blobs(shape, 1.5)])[None]
    network = varied(len(shape))
    assert network.series(series[:, :2]).fields[-1].abs().max() < 1e-3
    field = series_evidence.enlarge(network.series(series).fields[-1][0], shape)
    found = field[..., series[0, 0] > 0.5].mean(-1)
    wanted = torch.zeros_like(found)
    wanted[2, -1] = 1.5
    torch.testing.assert_close(found, wanted, atol=0.15, rtol=0)


def test_what_was_not_measured_has_no_say():
    series = torch.stack([blobs((40, 36)) + 0.5] * 2)[None]
    weights = torch.ones_like(series)
    weights[:, 1, 24:] = 0
    network, cut = varied(2), series * weights
    as_missing, as_dark = (network.series(cut, w).fields[-1] for w in (weights, None))
    assert as_missing.abs().mean() < 0.1 * as_dark.abs().mean()


@pytest.mark.parametrize(("shape", "cells"), [((20, 30), (5, 4)), ((9, 12, 10), (3, 4, 12))])
def test_the_compiled_evidence_is_that_of_other_devices(shape, cells):
    band, gains = torch.rand(2, 3, 2, *shape), torch.rand(2, 3, *[1] * len(shape))
    arguments = [2 * size for size in shape], cells
    compiled = series_evidence._pooled_by_kernel(band, gains, *arguments)
    plain = series_evidence._pooled(band, gains, *arguments)
    torch.testing.assert_close(compiled, plain)
    blurred = series_evidence._reduce(band, shape, 1.3)
    torch.testing.assert_close(blurred, gaussian_blur(band, [1.3] * len(shape)), atol=3e-4, rtol=0)


def test_a_pass_takes_no_half_steps():
    with pytest.raises(InputError, match="whole numbers"):
        make_network("series", {"ndim": 2, "schedule": [[1.5, 6, 2.5]]})


def test_the_solver_reaches_the_mean_of_the_gaussian_posterior():
    cells, gates, size = (3, 4), 3, 12
    at, mean, descent = (torch.randn(1, gates, 2, *cells) for _ in range(3))
    at[:, 0], mean[:, 0] = 0, 0
    root = torch.randn(size, 2, 2)
    structure, weights = root @ root.mT, torch.rand(gates, size) + 0.5
    amplitude, spectrum = torch.rand(2, size) + 0.5, torch.rand(size) + 0.2
    together = torch.tensor([[1.0, 0.6], [0.6, 1.5]])
    triangle = structure[:, [0, 0, 1], [0, 1, 1]].T.reshape(1, 3, *cells)
    misfit = Misfit(at, triangle, descent, weights.view(1, gates, 1, *cells))
    shaped = amplitude.view(1, 1, 2, *cells), spectrum.view(1, 1, 1, *cells)
    found = most_probable(misfit, Belief(mean, *shaped, together[None], torch.zeros(1, 3)), 40)

    cosines = torch.tensor(fft.dctn(np.eye(size).reshape(-1, *cells), axes=(1, 2), norm="ortho"))
    cosines = cosines.flatten(1).float()
    space = torch.block_diag(
        *(a[:, None] * (cosines * spectrum) @ cosines.T * a for a in amplitude)
    )
    prior = torch.kron(together, space).inverse()
    centring = torch.diag_embed(weights.T) - torch.einsum(
        "gx,hx,x->xgh", weights, weights, 1 / weights.sum(0)
    )
    data = torch.einsum("xgh,xcd,xy->gcxhdy", centring[:, 1:, 1:], structure, torch.eye(size))
    data = data.reshape(len(prior), -1)
    at, mean, descent = (each[0, 1:].flatten() for each in (at, mean, descent))
    wanted = torch.linalg.solve(data + prior, data @ at + descent + prior @ mean)
    torch.testing.assert_close(found[0, 1:].flatten(), wanted, atol=3e-3, rtol=0)
    assert not found[:, 0].any()


def test_each_kernel_has_unit_variance_and_its_correlation_length():
    spectra = series_posterior.kernel_spectra((64, 1), (256, 4))[:, :, 0]
    basis = series_posterior.cosine_matrix(64)
    for length, spectrum in zip(series_posterior.LENGTHS[1:4], spectra[1:4], strict=True):
        covariance = basis.T * spectrum @ basis
        assert covariance.diagonal().mean() == pytest.approx(1, rel=1e-4)
        wanted = np.exp(-0.5 * (8 / length) ** 2)
        assert covariance[32, 34] / covariance[32, 32] == pytest.approx(wanted, abs=0.01)


def test_the_logarithm_undoes_the_exponential():
    velocity = 3 * torch.stack([blobs((40, 36)), -blobs((40, 36), 4)])[None]
    velocity = gaussian_blur(velocity, [4.0, 4.0])
    field = exponential(velocity)
    assert (logarithm(field) - velocity).abs().max() < 0.1 * (field - velocity).abs().max()
