"""Joseph's method on a card, with one thread for each line. `CardLines` explains the arguments."""

# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators
import triton
import triton.language as tl


# Triton would compile anew whenever one of these is 1 or a multiple of 16.
@triton.jit(do_not_specialize=["count", "rays", "planes", "nz", "ny", "nx"])
def follow(
    image, values, points, first, second, tofs, bins, index,
    count, rays, planes, nz, ny, nx, mm_z, mm_y, mm_x,
    sinogram: tl.constexpr, back: tl.constexpr, block: tl.constexpr,
):  # fmt: skip
    """Project a `(y, x, z)` image into `values`, or with `back` spread them into it."""
    slot = tl.program_id(0).to(tl.int64) * block + tl.arange(0, block)
    real = slot < count
    slot = tl.where(real, slot, 0)
    if index is not None:
        number = tl.load(index + slot).to(tl.int64)
    else:
        if sinogram:  # Neighbouring threads take neighbouring planes, and so read one column.
            slot = slot % planes * rays + slot // planes
        number = slot

    if sinogram:
        ray, number = points + 6 * (number % rays), number // rays
        z, y, x = tl.load(first + number), tl.load(ray), tl.load(ray + 1)
        dz, dy, dx = tl.load(second + number) - z, tl.load(ray + 2) - y, tl.load(ray + 3) - x
        flat, axis = tl.load(ray + 4), tl.load(ray + 5)
        square = flat * flat
    else:
        one = points + 3 * tl.load(first + number).to(tl.int64)
        other = points + 3 * tl.load(second + number).to(tl.int64)
        z, y, x = tl.load(one), tl.load(one + 1), tl.load(one + 2)
        dz, dy, dx = tl.load(other) - z, tl.load(other + 1) - y, tl.load(other + 2) - x
        square, axis = dy * mm_y * dy * mm_y + dx * mm_x * dx * mm_x, tl.zeros_like(z)
    on_z = (axis == 0) & (tl.abs(dz) > tl.maximum(tl.abs(dy), tl.abs(dx)))
    on_x = tl.where(axis == 0, (tl.abs(dx) > tl.abs(dy)) & ~on_z, axis == 2)

    # The line steps through the planes across its principal axis, and crosses each at (u, v).
    start, span = (
        tl.where(on_z, z, tl.where(on_x, x, y)),
        tl.where(on_z, dz, tl.where(on_x, dx, dy)),
    )
    hits = real & (span != 0)
    span = tl.where(hits, span, 1.0)
    u, u_step, u_size = tl.where(on_x, y, x), tl.where(on_x, dy, dx) / span, tl.where(on_x, ny, nx)
    v, v_step, v_size = tl.where(on_z, y, z), tl.where(on_z, dy, dz) / span, tl.where(on_z, ny, nz)
    y_stride = nx.to(tl.int64) * nz
    stride = tl.where(on_z, 1, tl.where(on_x, nz, y_stride))
    u_stride, v_stride = tl.where(on_x, y_stride, nz), tl.where(on_z, y_stride, 1)
    last = tl.where(on_z, nz, tl.where(on_x, nx, ny)).to(tl.float32) - 1
    low = tl.maximum(tl.minimum(start, start + span), 0.0)
    high = tl.minimum(tl.maximum(start, start + span), last)
    low, high = _inside(low, high, start, u, u_step, u_size)
    low, high = _inside(low, high, start, v, v_step, v_size)
    mm_per_plane = tl.sqrt(square + dz * mm_z * dz * mm_z) / span
    scale = tl.abs(mm_per_plane)
    if bins is not None:  # A row holds the centre, reach, 1 / sigma, half width and gain.
        row = bins + 5 * tl.load(tofs + number).to(tl.int32)
        mm_per_plane = tl.where(hits, mm_per_plane, 1.0)
        middle = start + span / 2 + tl.load(row) / mm_per_plane
        reach = tl.load(row + 1) / tl.abs(mm_per_plane)
        low, high = tl.maximum(low, middle - reach), tl.minimum(high, middle + reach)
        t_step = mm_per_plane * tl.load(row + 2) * 0.70710678  # erf takes sigmas over root 2.
        half = tl.load(row + 3) * 0.70710678
        scale *= tl.load(row + 4) / 2

    value = tl.zeros([block], values.dtype.element_ty)
    if back:
        value = tl.load(values + slot)
        hits = hits & (value != 0)
    low = tl.ceil(low)
    hits = hits & (high >= low)
    low = tl.where(hits, low, 0.0)
    steps = tl.where(hits, high - low + 1, 0.0).to(tl.int32)
    for step in range(tl.max(steps, 0)):
        plane, weight = low + step, scale
        if bins is not None:
            t = (plane - middle) * t_step
            weight = scale * tl.maximum(tl.erf(t + half) - tl.erf(t - half), 0.0)
        at_u, at_v = u + (plane - start) * u_step, v + (plane - start) * v_step
        column, level = tl.floor(at_u), tl.floor(at_v)
        for i in tl.static_range(2):
            across = column.to(tl.int32) + i
            inside = (step < steps) & (across >= 0) & (across < u_size)
            side = weight * (at_u - column if i else 1 - (at_u - column))
            voxels = image + plane.to(tl.int64) * stride + across * u_stride
            for j in tl.static_range(2):
                up = level.to(tl.int32) + j
                share = side * (at_v - level if j else 1 - (at_v - level))
                wanted = inside & (up >= 0) & (up < v_size) & (share > 0)
                if back:
                    tl.atomic_add(voxels + up * v_stride, share * value, wanted, sem="relaxed")
                else:
                    value += share * tl.load(voxels + up * v_stride, wanted, 0.0)
    if not back:
        tl.store(values + slot, value, real)


@triton.jit
def _inside(low, high, start, place, step, size):
    """Narrow a range of planes to where another coordinate is within a voxel of the image."""
    planes = 1 / tl.where(tl.abs(step) < 1e-12, 1e-12, step)
    enters, leaves = start + (-1 - place) * planes, start + (size - place) * planes
    return tl.maximum(low, tl.minimum(enters, leaves)), tl.minimum(high, tl.maximum(enters, leaves))
