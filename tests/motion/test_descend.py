import torch

from learned_motion.motion.descend import descend, towards


def test_a_provisional_objective_gets_twice_the_steps():
    assert descend(1.0, lambda x: x / 2, 3) == 0.5**3
    assert descend(1.0, lambda x: x / 2, 3, lambda *_: True, provisional=lambda: True) == 0.5**6


def test_a_step_that_overshoots_is_shortened_and_one_uphill_ends_the_descent():
    def cost(x):
        return float(x.square())

    start = torch.tensor(1.0)
    assert cost(descend(start, lambda x: towards(x, -2 * x, cost), 4)) < 1e-6
    assert descend(start, lambda x: towards(x, 2 * x, cost), 4) is start
