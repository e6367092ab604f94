"""The optimiser's loop and its linear solver, against closed forms."""

import pytest
import torch

from learned_motion.objectives.conjugate_gradients import conjugate_gradients
from learned_motion.objectives.descent import Directions, descend, search_line


class Halving(Directions):
    """Goes half way to the minimum of x² from x = 1, or the wrong way while it is `misled`."""

    trials, unit = 3, 1.0

    def __init__(self, misled=False, forgets=False):
        self.x, self.misled, self.forgets = 1.0, misled, forgets

    def line(self):
        def attempt(length):
            x = self.x * (1 + length * (0.5 if self.misled else -0.5))
            return x**2, None, x

        return attempt, self.x**2

    def move(self, found):
        self.x, before = found, self.x
        return before - found

    def restart(self):
        self.misled = self.misled and not self.forgets
        return self.forgets


@pytest.mark.parametrize(
    ("start", "options", "reason", "steps"),
    [
        ({}, {}, "iterations", 8),
        ({}, {"tolerance": 0.1}, "tolerance", 4),
        ({}, {"tolerance": 0.1, "patience": 2}, "tolerance", 5),
        ({}, {"tolerance": 9.0, "patience": 3}, "tolerance", 3),
        ({"misled": True}, {"tolerance": 0.1}, "line_search", 0),
        ({"misled": True, "forgets": True}, {}, "iterations", 8),
    ],
)
def test_a_descent_says_why_it_ended(start, options, reason, steps):
    directions, seen = Halving(**start), []
    assert descend(directions, 8, after_step=lambda: seen.append(1), **options) == reason
    assert (directions.x, len(seen)) == (0.5**steps, steps)


def test_the_line_search_lands_on_a_parabola_s_minimum_or_gives_up():
    assert search_line(lambda t: ((5 * t - 1) ** 2, -10 * t, t), 1.0, 2) == pytest.approx(0.2)
    assert search_line(lambda t: ((5 * t - 1) ** 2, None, t), 1.0, 2) == pytest.approx(0.38)
    assert search_line(lambda t: (1.0, -t, t), 1.0, 5) is None


def test_conjugate_gradients_solve_each_system_of_a_batch_in_as_many_steps_as_unknowns():
    roots, right = torch.randn(3, 9, 5).double(), torch.randn(3, 5, 1).double()
    matrices, right[1] = roots.mT @ roots, 0
    scaling = 1 / matrices.diagonal(0, 1, 2)[..., None]
    found = conjugate_gradients(matrices.matmul, right.clone(), scaling, 5, batched=True)
    torch.testing.assert_close(found, torch.linalg.solve(matrices, right))


def test_conjugate_gradients_find_least_squares_with_one_product_each_way_a_step():
    matrix, data, calls = torch.randn(9, 4).double(), torch.randn(9).double(), []
    found = conjugate_gradients(
        lambda x: calls.append("forward") or matrix @ x,
        data.clone(),
        torch.rand(4).double() + 0.5,
        4,
        transposed=lambda y: calls.append("back") or matrix.T @ y,
    )
    torch.testing.assert_close(found, torch.linalg.pinv(matrix) @ data)
    assert calls == ["back", "forward"] * 4
