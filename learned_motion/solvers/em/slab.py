"""Dividing the work on one image among ranks."""

from dataclasses import dataclass

from torch import Tensor

from learned_motion.solvers.ranks import Ranks


@dataclass(frozen=True)
class Slab:
    """The planes of an image, or its rows in 2D, that one of the `ranks` looks after."""

    planes: int
    ranks: Ranks

    @classmethod
    def of(cls, planes: int, ranks: Ranks) -> "Slab":
        """Return this rank's share, or every plane where there are too few to go round."""
        return cls(planes, ranks if planes >= ranks.size else Ranks())

    def own(self, image: Tensor) -> Tensor:
        return image[self._share(self.ranks.rank)]

    def widened(self, image: Tensor) -> Tensor:
        """Return the own planes and their neighbours, which a prior needs too."""
        share = self._share(self.ranks.rank)
        return image[max(share.start - 1, 0) : share.stop + 1]

    def narrowed(self, widened: Tensor) -> Tensor:
        share = self._share(self.ranks.rank)
        return widened[min(share.start, 1) :][: share.stop - share.start]

    def joined(self, own: Tensor) -> Tensor:
        """Return the whole image, from the planes that each rank gives."""
        if self.ranks.size == 1:
            return own
        image = own.new_empty(self.planes, *own.shape[1:])
        self.own(image).copy_(own)
        for rank in range(self.ranks.size):
            share = image[self._share(rank)]
            share.copy_(self.ranks.share(share, rank))
        return image

    def _share(self, rank: int) -> slice:
        size = self.ranks.size
        return slice(self.planes * rank // size, self.planes * (rank + 1) // size)
