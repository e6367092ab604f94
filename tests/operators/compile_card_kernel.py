"""Compile the kernel as the product launches it, for cards that are not there.

Usage: python compile_card_kernel.py CAPABILITY [CAPABILITY ...]
"""

import sys
from dataclasses import replace
from types import SimpleNamespace

import torch


def variants():
    """Yield lines and a precision. Every branch of the kernel is taken by some."""
    from learned_motion.acquisitions.card import CardLines

    grid, tofs, bins = (
        ((1, 16, 3), (1, 2.0, 3.0)),
        torch.zeros(1).to(torch.uint16),
        torch.ones(1, 5),
    )
    events = CardLines(*grid, torch.zeros(1, 4), tofs, tofs, tofs)
    sinogram = CardLines(*grid, torch.zeros(1, 6), torch.zeros(1), torch.zeros(1))
    wide = tofs.to(torch.uint32)
    yield replace(events, bins=bins, index=torch.zeros(1).int()), torch.float32
    yield replace(events, first=wide, second=wide), torch.float64
    yield sinogram, torch.float32
    yield replace(sinogram, tofs=tofs, bins=bins, index=torch.zeros(1).long()), torch.float32


def main(capabilities):
    from triton.backends.compiler import GPUTarget
    from triton.runtime import driver

    from learned_motion.acquisitions._card_kernel import follow

    compiled, run = [], follow.run
    follow.run = lambda *values, **keys: compiled.append(run(*values, **keys | {"warmup": True}))
    for capability in capabilities:
        absent = SimpleNamespace(
            get_current_device=lambda card=capability: card,
            get_current_stream=lambda card: 0,
            get_current_target=lambda card=capability: GPUTarget("cuda", card, 32),
        )
        driver.set_active(absent)
        for lines, dtype in variants():
            lines.spread(lines.project(torch.zeros(lines.shape, dtype=dtype)))
            for kernel in compiled[-2:]:
                assert kernel.asm["cubin"] and f".target sm_{capability}" in kernel.asm["ptx"]
            assert "atom." in compiled[-1].asm["ptx"] or "red." in compiled[-1].asm["ptx"]
    return compiled


if __name__ == "__main__":
    main(map(int, sys.argv[1:]))
