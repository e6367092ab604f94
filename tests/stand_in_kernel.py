"""What stands in for a launch of the card's kernel."""

import math

import numba
import numpy as np
import torch


def interpreted(kernel, lines, arguments, options):
    """Run the kernel itself, in a few wide blocks, which numpy does quickly."""
    block = min(1 << (lines - 1).bit_length(), 1 << 15)
    with np.errstate(all="ignore"):
        kernel[(-(-lines // block),)](*arguments, block=block, **options)


def imitated(kernel, lines, arguments, options):
    """Do the same sums in numba. Whole jobs would take minutes in Triton's interpreter."""
    image, values, points, first, second, tofs, bins, index = (
        each.detach().numpy() if torch.is_tensor(each) else None for each in arguments[:8]
    )
    number = np.arange(len(values)) if index is None else index
    if options["sinogram"]:
        number, ray = np.divmod(number, len(points))
        y, x, last_y, last_x, flat, axis = points[ray].T
        start, end = (
            np.stack([first[number], y, x], 1),
            np.stack([second[number], last_y, last_x], 1),
        )
    else:
        start, end = points[first[number], :3], points[second[number], :3]
        flat, axis = np.hypot(*((end - start) * arguments[-3:]).T[1:]), 0
    way = end - start
    freely = np.array([1, 2, 0])[np.abs(way[:, [1, 2, 0]]).argmax(1)]
    axis = np.where(axis == 0, freely, axis).astype(int)
    length = np.hypot(flat, way[:, 0] * arguments[-3]).astype(float)
    timing = np.zeros((0, 5), np.float32) if bins is None else bins[tofs[number]]
    _follow(image, values, start, way, axis, length, timing, options["back"])


@numba.njit(cache=True, boundscheck=True)
def _follow(image, values, starts, ways, axes, lengths, timing, back):
    sizes, at = np.array([image.shape[2], image.shape[0], image.shape[1]]), np.zeros(3, np.int64)
    for line, main in enumerate(axes):
        start, way, total = starts[line], ways[line], 0.0
        one, other = (main + 1) % 3, (main + 2) % 3
        for plane in range(sizes[main] if way[main] else 0):
            done, weight = (plane - start[main]) / way[main], lengths[line] / abs(way[main])
            if len(timing):
                centre, reach, per_sigma, half, gain = timing[line]
                mm = (done - 0.5) * lengths[line] - centre
                low, high = (mm * per_sigma - half) / 2**0.5, (mm * per_sigma + half) / 2**0.5
                weight *= gain * (math.erf(high) - math.erf(low)) / 2 if abs(mm) <= reach else 0
            u, v = start[one] + done * way[one], start[other] + done * way[other]
            for corner in range(4 if weight and 0 <= done <= 1 else 0):
                i, j = math.floor(u) + corner // 2, math.floor(v) + corner % 2
                if 0 <= i < sizes[one] and 0 <= j < sizes[other]:
                    at[main], at[one], at[other] = plane, i, j
                    share = weight * (1 - abs(u - i)) * (1 - abs(v - j))
                    if back:
                        image[at[1], at[2], at[0]] += share * values[line]
                    else:
                        total += share * image[at[1], at[2], at[0]]
        if not back:
            values[line] = total
