"""What a gate measured, in the form that a solver asks for: a sinogram, events or anything else."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Self

from torch import Tensor

from learned_motion.core.grid import Grid

if TYPE_CHECKING:
    from learned_motion.core.study import Gate


class Likelihood(ABC):
    """Some of a gate's counts, as a function of the gate's `[z,] y, x` image.

    With `expected = A(image) + background`, the log-likelihood is
    `sum(counts * log(expected) - expected)`, and its gradient is
    `backproject_ratio - sensitivity`. `A` includes the gate's duration and attenuation.

    Attributes:
        counts: the sum of the counts.
        is_even_share: whether all subsets of the gate have one and the same sensitivity.
    """

    counts: float
    is_even_share = False

    @property
    def count_size(self) -> float:
        """What one detected event adds to `counts`: 1, unless the data are in another unit."""
        return 1.0

    @property
    @abstractmethod
    def sensitivity(self) -> Tensor:
        """The counts expected from a unit in each voxel. Callers never change it."""

    @abstractmethod
    def backproject_ratio(self, image: Tensor, complete: bool = True) -> tuple[Tensor, float]:
        """Return the back projection of `counts / expected`, and the log-likelihood.

        Unless `complete`, the log-likelihood lacks its term `-sum(sensitivity * image)`.
        """

    @abstractmethod
    def log_likelihood(self, image: Tensor) -> float:
        """Return the log-likelihood, but for terms that depend on the counts alone."""

    @abstractmethod
    def compare(self, image_a: Tensor, image_b: Tensor) -> tuple[float, float]:
        """Return the log-likelihood of `image_a` minus that of `image_b`, and its variance."""

    @abstractmethod
    def split(self, seed: int) -> tuple[Self, Self]:
        """Deal the counts at random into two independent scans of half the duration."""

    @abstractmethod
    def with_mu_map(self, mu_map: Tensor | None) -> Self:
        """Return the same counts seen through another mu-map (1/cm), or through none.

        A gate's subsets are asked in turn with the same tensor, so they may share the work. It
        is best left until a result is needed.
        """

    def on_demand(self, mu_map: Callable[[], Tensor | None]) -> Self:
        """Do the same, but keep no image: ask for the map and find the sensitivity each time."""
        return self.with_mu_map(mu_map())

    def joined(self, others: Sequence["Likelihood"]) -> Sequence["Likelihood"]:
        """Return this and further subsets of the gate in fewer parts, if that is quicker."""
        return [self, *others]


class Measurements(ABC):
    """A gate's data. `Gate.data` is one of these, or else an array that stands for a sinogram.

    Each method is handed the gate that holds the data, for its geometry and duration.
    `mmlem` and `mlem` reconstruct any subclass. A sinogram's looks like this:

    >>> import learned_motion as lm, torch
    >>> from learned_motion.acquisitions.sinograms.measurements import measurements_of
    >>> gate = lm.Gate(torch.ones(2, 3), lm.ParallelGeometry((0.0, 1.5), bins=3, bin_size=2.0))
    >>> parts = measurements_of(gate).subsets(gate, Grid((3, 3), (2.0, 2.0)), 2)
    >>> [part.counts for part in parts]
    [3.0, 3.0]
    """

    # Whether every rank gets a term of each subset's likelihood, and not one rank all of it.
    is_shared = False

    @abstractmethod
    def validate(self, gate: "Gate", grid: Grid, counts: bool) -> None:
        """Raise an `InputError` unless the data suit the gate, the grid and, if asked, counts."""

    @abstractmethod
    def usual_subsets(self, gate: "Gate") -> int:
        """Return the number of subsets that suits the data."""

    def has_tof(self, gate: "Gate") -> bool:
        """Tell whether the counts have a time of flight, with which EM converges sooner."""
        return False

    def most_gamma(self, gate: "Gate") -> float:
        """Return how far `prior=rdp` may go in keeping edges, where the counts choose for it."""
        return 2.0

    @abstractmethod
    def most_subsets(self, gate: "Gate") -> int:
        """Return the largest number of subsets that can be had."""

    @abstractmethod
    def subsets(
        self,
        gate: "Gate",
        grid: Grid,
        count: int,
        mu_map: Tensor | None = None,
        resolution_mm: float = 0.0,
        device: str = "cpu",
    ) -> list[Likelihood]:
        """Divide the data into `count` like parts, in the order in which to visit them.

        `resolution_mm` is the FWHM of a Gaussian that blurs the image before it is projected.
        """

    @abstractmethod
    def memory_bytes(self, gate: "Gate", grid: Grid, count: int) -> tuple[float, float]:
        """Estimate what `count` subsets and their halves keep, and what more a moment may take."""

    @abstractmethod
    def fingerprint(self, gate: "Gate") -> Iterator[bytes]:
        """Yield a sample that tells these data from others, so that no wrong state is resumed."""

    def sample(
        self, gate: "Gate", grid: Grid, count: int, mu_map: Tensor | None, draw: int
    ) -> list[Likelihood]:
        """Return `count` small subsets for a rough image, on the CPU.

        Each `draw` takes other ones. By default there are none, and the grid is never cropped.
        """
        return []

    def sees_alike(
        self, gate: "Gate", whole: Grid, part: Grid, pad: Callable[[Tensor], Tensor]
    ) -> bool:
        """Tell whether an image on `part` gives the data that `pad(image)` gives on `whole`."""
        return False
