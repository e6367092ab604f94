import numpy as np
import torch
from scipy.linalg import expm

from learned_motion.deform.fields import compose
from learned_motion.deform.flow import flow, flow_in_stretches
from learned_motion.deform.sampling import identity

SHAPE = (33, 33)
INNER = (..., slice(10, -10), slice(10, -10))
CENTRED = identity(SHAPE, torch.zeros(())) - 16
# A turn and then a stretch, which do not commute.
TURN, STRETCH = np.array([[0, -0.4], [0.4, 0]]), np.array([[0.3, 0], [0, -0.2]])


def linear(matrix):
    return torch.tensordot(torch.tensor(matrix).float(), CENTRED, 1)


STEPS = torch.stack([linear(TURN / 4)] * 4 + [linear(STRETCH / 4)] * 4)


def test_a_linear_velocity_flows_as_the_matrix_exponential():
    forward = expm(STRETCH) @ expm(TURN)
    expected = linear(np.linalg.inv(forward) - np.eye(2))
    torch.testing.assert_close(flow(STEPS)[-1][INNER], expected[INNER], atol=0.02, rtol=0)


def test_flowing_back_undoes_flowing_forth():
    there, back = flow(STEPS, 2)[7:8], flow(STEPS, 7)[2:3]
    assert there[INNER].abs().max() > 1
    assert compose(there, back)[INNER].abs().max() < 0.01


def test_stretches_are_the_flows_between_their_ends():
    expected = torch.stack([flow(STEPS, 0)[4], flow(STEPS, 4)[8]])
    torch.testing.assert_close(flow_in_stretches(STEPS, 4), expected)
