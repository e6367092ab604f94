"""The stand-in refuses what CUDA refuses, or the tests on it would prove nothing."""

import numpy as np
import pytest
import torch


@pytest.mark.parametrize(
    "misuse",
    [
        lambda there: there.numpy(),
        lambda there: np.asarray(there),
        lambda there: there + torch.ones(3),
        lambda there: torch.ones(()).add_(there.sum()),
        lambda there: torch.stack([there.sum(), torch.ones(())]),
        lambda there: torch.ones(3)[there.long()],
        lambda there: there.index_select(0, torch.tensor([1])),
        lambda there: there.long() @ there.long(),
        lambda there: there.normal_(generator=torch.Generator()),
    ],
)
def test_misuse_is_refused(card, misuse):
    with pytest.raises((RuntimeError, TypeError), match=r"card|device"):
        misuse(torch.ones(3, device=card.name))


def test_copies_are_counted(card):
    there = torch.tensor([1.0, 2.0, 3.0], device=card.name)
    assert float((there[[0, 2]] * torch.tensor(2.0)).sum()) == 8
    assert there.tolist() == [1, 2, 3]
    assert [copy[:2] for copy in card.copies] == [(True, 3), (True, 2), (False, 1), (False, 3)]
