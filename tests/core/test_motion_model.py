import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import learned_motion as lm

TURN = Rotation.from_euler("xyz", (0.3, -0.5, 0.2)).as_matrix()
GRIDS = [
    lm.Grid((5, 7), (2.0, 3.0), (10.0, -4.0), ((0, 1), (-1, 0))),
    lm.Grid((4, 5, 6), (2.0, 3.0, 1.5), (100.0, -4.0, 7.0), TURN),
]


class Stretch(lm.MotionModel):
    def to_reference(self, points, state):
        return np.asarray(points) * (1 + 0.1 * state.gate) + np.arange(points.shape[1])


@pytest.mark.parametrize("grid", GRIDS)
def test_a_field_leads_to_the_models_points_and_back(grid):
    state, matrix = lm.State(gate=1), grid.affine[:-1, :-1]
    field = Stretch().field_on(grid, state)
    voxels = np.indices(grid.shape).reshape(grid.ndim, -1)
    wanted = Stretch().to_reference((matrix @ voxels).T + grid.origin, state)
    assert np.allclose(
        (matrix @ (voxels + field.flatten(1).numpy())).T + grid.origin, wanted, 0, 1e-3
    )

    sampled = lm.Motion.from_voxels(grid, torch.stack([0 * field, field]))
    between = np.random.default_rng(0).uniform(0, 3, (9, grid.ndim)) @ matrix.T + grid.origin
    wanted = Stretch().to_reference(between, state)
    assert np.allclose(sampled.to_reference(between, state), wanted, 0, 1e-3)
    coarse = grid.with_shape((2,) * grid.ndim)
    assert sampled.field_on(coarse, state).allclose(Stretch().field_on(coarse, state), atol=1e-3)


@pytest.mark.parametrize(
    ("answer", "words"),
    [(None, "shape"), (torch.ones(2), "shape"), (torch.full((35, 2), torch.nan), "not finite")],
)
def test_an_unusable_answer_is_refused(answer, words):
    class Broken(lm.MotionModel):
        def to_reference(self, points, state):
            return answer

    with pytest.raises(lm.InputError, match=f"Broken.to_reference.*{words}"):
        Broken().field_on(GRIDS[0], lm.State(0))
