import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def cases():
    """The folder of outside reference data."""
    folder = os.environ.get("LEARNED_MOTION_CASES")
    if not folder:
        pytest.skip("LEARNED_MOTION_CASES is not set")
    return Path(folder).resolve()
