"""The Poisson likelihood of a list of counts: a sinogram's filled bins, or events."""

import math
from abc import abstractmethod

import numpy as np
import torch
from torch import Tensor

from learned_motion.core.devices import is_card
from learned_motion.core.measurements import Likelihood
from learned_motion.objectives.data_terms import LEAST_EXPECTED, Poisson

# In a comparison, no single count favours one image by more than a factor of a thousand.
_LARGEST_LOG_RATIO = math.log(1000)


class ListedCounts(Likelihood):
    """A likelihood that projects only where there are counts; the rest is in the sensitivity.

    A subclass gives `expect`, `expect_and_backproject`, `constant`, `counts`, `sensitivity`,
    `split` and `with_mu_map`. Counts where nothing is expected add a finite penalty, and nothing
    to the gradient.
    """

    @abstractmethod
    def expect(self, image: Tensor) -> Tensor:
        """Return a new vector of each entry's expected counts, background included.

        Factors that do not depend on the image may be left out.
        """

    @abstractmethod
    def expect_and_backproject(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """Return what `expect` does, and the back projection of `counts / expected`."""

    @property
    @abstractmethod
    def constant(self) -> float:
        """The terms of the log-likelihood that are free of the image: minus all background."""

    def times_counts(self, values: Tensor) -> Tensor:
        """Multiply a value for each entry by its counts, in place. An event counts once."""
        return values

    def backproject_ratio(self, image: Tensor, complete: bool = True) -> tuple[Tensor, float]:
        trues = self._trues(image) if complete else 0.0
        expected, back = self.expect_and_backproject(image.detach())
        return back, self._log_terms(expected) - trues

    def log_likelihood(self, image: Tensor) -> float:
        trues = self._trues(image)
        return self._log_terms(self.expect(image.detach())) - trues

    def compare(self, image_a: Tensor, image_b: Tensor) -> tuple[float, float]:
        """A stray count where one image expects next to nothing has a bounded say."""
        trues = self._trues(image_a - image_b)
        a, b = (self.expect(it.detach()).clamp_(min=LEAST_EXPECTED) for it in (image_a, image_b))
        log_ratio = a.div_(b).log_().clamp_(-_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO)
        terms = self.times_counts(log_ratio.clone())
        return total(terms) - trues, self.count_size * total(terms * log_ratio)

    def _trues(self, image: Tensor) -> float:
        return total(self.sensitivity * image.detach())

    def _log_terms(self, expected: Tensor) -> float:
        """Return the log-likelihood but for the expected trues. `expected` is used up."""
        return total(self.times_counts(Poisson.logs(expected))) + self.constant


def total(values: Tensor) -> float:
    """Sum in double precision."""
    if is_card(values.device):
        return float(values.sum(dtype=torch.float64))
    return float(values.cpu().numpy().sum(dtype=np.float64))
