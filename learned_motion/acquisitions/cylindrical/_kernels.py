"""Projection for a cylindrical scanner: the loops over rays that one thread runs."""

from learned_motion.acquisitions._compiling import lean_kernel, subroutine
from learned_motion.acquisitions.cylindrical._bundles import TILE, Bundles, Scratch
from learned_motion.acquisitions.cylindrical._sheet_kernels import spread_ray, sum_ray
from learned_motion.acquisitions.rays import Array, Rays
from learned_motion.core.simd import prefetch, transpose_block

# Fewer expected counts than this count as none: the bin then says nothing about the image.
LEAST_EXPECTED = 1e-20
_CROWDED = 4


@subroutine
def _exchange(sinogram: Array, sums: Array, slots: Array, first: int, last: int, out: bool) -> None:
    """Copy the rays `first` to `last` of one tile out of `sums` into the sinogram, or back."""
    (planes, rays), width, plane = sinogram.shape, sums.shape[1], 0
    while plane < planes:
        slot = slots[plane]
        four = last - first == TILE and plane + 3 < planes
        for ahead in range(1, 4):
            four = four and slots[plane + ahead] == slot + ahead
        for row in range(plane, plane + (4 if four else 1)):
            prefetch(sinogram, row * rays + first + 2 * TILE)
        for ray in range(first, last, 4 if four else 1):
            there, here = (plane * rays + ray, rays), (ray % TILE * width + slot, width)
            if four and out:
                transpose_block(sums, here, sinogram, there)
            elif four:
                transpose_block(sinogram, there, sums, here)
            elif out:
                sinogram[plane, ray] = sums[ray % TILE, slot]
            else:
                sums[ray % TILE, slot] = sinogram[plane, ray]
        plane += 4 if four else 1


@lean_kernel
def project(
    columns: Array,
    sinogram: Array,
    rays: Rays,
    bundles: Bundles,
    scratch: Scratch,
    start: int,
    stop: int,
) -> None:
    """Fill the rays `start` to `stop` of a `(plane, ray)` sinogram."""
    for tile in range(start - start % TILE, stop, TILE):
        first, last = max(tile, start), min(tile + TILE, stop)
        for ray in range(first, last):
            sum_ray(columns, rays, ray, bundles, scratch)
        _exchange(sinogram, scratch.sums, bundles.slots, first, last, True)


@lean_kernel
def back_project(
    columns: Array,
    sinogram: Array,
    rays: Rays,
    bundles: Bundles,
    scratch: Scratch,
    start: int,
    stop: int,
) -> None:
    """Add the rays `start` to `stop` of a `(plane, ray)` sinogram to the columns."""
    for tile in range(start - start % TILE, stop, TILE):
        first, last = max(tile, start), min(tile + TILE, stop)
        _exchange(sinogram, scratch.sums, bundles.slots, first, last, False)
        for ray in range(first, last):
            spread_ray(columns, rays, ray, bundles, scratch)


@lean_kernel
def expect_counts(
    columns: Array,
    ratio_columns: Array,
    listed: tuple[Array, ...],
    rays: Rays,
    bundles: Bundles,
    scratch: Scratch,
    start: int,
    stop: int,
) -> None:
    """Find the expected counts of listed bins, and back-project `factor * counts / expected`.

    The bins of a ray are `starts[ray]` to `starts[ray + 1]`. Bundles without counts are not
    projected. Empty `ratio_columns` ask for the expected counts alone.
    """
    starts, planes, counts, factors, background, expected = listed
    wanted, slots = scratch.wanted, bundles.slots
    for ray in range(start, stop):
        first, last, sums = starts[ray], starts[ray + 1], scratch.sums[ray % TILE]
        if first == last:
            continue
        # With many counts, looking for a bundle without any would cost more than it saves.
        crowded = last - first > _CROWDED * len(wanted)
        for bundle in range(len(wanted)):
            wanted[bundle] = crowded
        for entry in range(first, first if crowded else last):
            wanted[bundles.owners[planes[entry]]] |= counts[entry] != 0
        sum_ray(columns, rays, ray, bundles, scratch)
        for entry in range(first, last):
            expected[entry] = factors[entry] * sums[slots[planes[entry]]] + background[entry]
        if not ratio_columns.size:
            continue
        for slot in range(len(sums)):
            sums[slot] = 0
        for entry in range(first, last):
            if expected[entry] > LEAST_EXPECTED:
                sums[slots[planes[entry]]] = factors[entry] * counts[entry] / expected[entry]
        spread_ray(ratio_columns, rays, ray, bundles, scratch)
