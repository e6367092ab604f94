"""Motion-corrected tomographic reconstruction.

    import learned_motion as lm

    lm.reconstruct(lm.load_study("study.yaml")).save("out")

Each name is imported when it is first used, so that the command's help starts without torch.
"""

from importlib.metadata import version

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = version("learned-motion")
