import json
import subprocess
import sys

import pytest
import torch
from safetensors.torch import load_file, save_file

from learned_motion.core.errors import InputError
from learned_motion.networks.architectures import ARCHITECTURES, make_network
from learned_motion.networks.weights import describe_weights, load_weights, save_weights


def _stirred(architecture, ndim):
    network = make_network(architecture, {"ndim": ndim}).eval()
    for parameter in network.parameters():
        parameter.data += 0.02 * torch.randn_like(parameter)
    return network


@pytest.fixture
def path(tmp_path):
    save_weights(_stirred("default", 2), tmp_path / "weights.safetensors", {"step": 7})
    return tmp_path / "weights.safetensors"


def _rewrite(path, **changes):
    header = describe_weights(path) | changes
    save_file(load_file(path), path, {"learned_motion": json.dumps(header)})


@pytest.mark.parametrize("shape", [(19, 23), (3, 13, 9)])
@pytest.mark.parametrize("architecture", sorted(ARCHITECTURES.keys() - {"unrolled"}))
@torch.no_grad()
def test_every_backbone_reloads_and_takes_any_size_and_scale(architecture, shape, tmp_path):
    network = _stirred(architecture, len(shape))
    moving, fixed = torch.rand(2, 2, 1, *shape)
    velocity = network(moving, fixed)
    assert velocity.shape == (2, len(shape), *shape)
    assert velocity.abs().max() > 1e-3

    save_weights(network, tmp_path / "w.safetensors")
    loaded = load_weights(tmp_path / "w.safetensors", len(shape))
    assert loaded(moving, fixed).equal(velocity)
    torch.testing.assert_close(loaded(moving * 3e5, fixed * 1e-6), velocity, atol=2e-3, rtol=0)
    assert loaded(moving * 0, fixed * 0).isfinite().all()


def test_a_file_describes_itself(path):
    description = describe_weights(path)
    assert description["version"] == 1
    assert (description["architecture"], description["ndim"]) == ("series", 2)
    assert description["training"] == {"step": 7}
    assert description["parameters"] == sum(p.numel() for p in load_weights(path).parameters())


def test_loading_the_default_network_imports_no_training_library(path):
    script = (
        "import sys; from learned_motion.networks.weights import load_weights;"
        "load_weights(sys.argv[1]); import learned_motion.training.run_logging;"
        "print({'pytorch_lightning', 'monai', 'voxelmorph', 'wandb', 'sympy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, path]).strip() == b"set()"


def test_2d_weights_are_refused_for_3d_images(path):
    with pytest.raises(InputError, match="for 2D images, but these are 3D"):
        load_weights(path, ndim=3)


@pytest.mark.parametrize("kept", [0, 5, 200, -1])
def test_a_truncated_file_is_refused(path, kept):
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match=r"weights\.safetensors is truncated"):
        load_weights(path)


def test_foreign_files_are_refused(path):
    tensors = {"weight": torch.ones(2)}
    save_file(tensors, path)
    with pytest.raises(InputError, match="does not say which network"):
        load_weights(path)
    torch.save(tensors, path)
    with pytest.raises(InputError, match="no safetensors file"):
        load_weights(path)
    with pytest.raises(InputError, match="no weights file"):
        load_weights(path.parent)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 2}, "Upgrade learned-motion"),
        ({"architecture": "this"}, "Unknown model 'this'"),
        ({"options": {"_target_": "this.s"}}, "model._target_"),
        ({"options": {"widths": [1024] * 32}}, "does not fit"),
        ({"options": {"widths": [10**9]}}, "model.widths"),
        ({"options": {"schedule": [[1e-6, 1]] * 6}}, "model.schedule"),
        ({"options": {"schedule": [[1]] * 6}}, "cannot be built"),
        ({"options": {"depth": 3}}, "depth"),
        ({"architecture": "monai", "options": {"channels": [1] * 32}}, "halvings"),
        ({"ndim": 7}, "ndim=2 or ndim=3"),
        ({"options": []}, "does not say"),
    ],
)
def test_a_header_can_ask_for_neither_code_nor_a_huge_network(path, changes, message):
    _rewrite(path, **changes)
    with pytest.raises(InputError, match=message):
        load_weights(path)
    assert "this" not in sys.modules


def test_weights_that_are_not_finite_are_refused(path):
    network = load_weights(path)
    next(network.parameters()).data.fill_(torch.nan)
    save_weights(network, path)
    with pytest.raises(InputError, match="not finite"):
        load_weights(path)


def test_a_custom_network_loads_only_into_an_instance(path):
    network, other = torch.nn.Conv2d(2, 2, 3), torch.nn.Conv2d(2, 2, 3)
    network.ndim = 2
    save_weights(network, path)
    assert b"Conv2d" not in path.read_bytes()
    with pytest.raises(InputError, match="network="):
        load_weights(path)
    assert load_weights(path, network=other).weight.equal(network.weight)
    with pytest.raises(InputError, match="does not fit Conv2d"):
        load_weights(path, network=torch.nn.Conv2d(2, 2, 5))
