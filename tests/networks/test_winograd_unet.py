import pytest
import torch

from learned_motion.networks.voxelmorph_backbone import VoxelmorphNetwork


@pytest.mark.parametrize(
    ("shape", "levels"),
    [((1, 1, 16, 20, 32), {}), ((2, 1, 4, 7, 9), {"encoder": [3, 5], "decoder": [7, 2]})],
)
def test_the_faster_way_gives_the_package_s_outputs_and_gradients(shape, levels):
    torch.manual_seed(0)
    network = VoxelmorphNetwork(3, **levels)
    torch.nn.init.normal_(network.pairwise.flow_layer.weight, std=0.3)
    moving, fixed = torch.rand(2, *shape)
    expected = network.outputs(moving, fixed)
    with network._first_derivatives_only():
        found = network.outputs(moving, fixed)
    torch.testing.assert_close(found, expected)
    weights = torch.randn_like(found) / found.numel() ** 0.5
    gradients = [
        torch.autograd.grad(out, network.parameters(), weights) for out in (found, expected)
    ]
    torch.testing.assert_close(*gradients)
