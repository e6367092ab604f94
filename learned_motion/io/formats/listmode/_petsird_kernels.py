"""A small machine that walks PETSIRD's time blocks, by a program made from the schema.

An instruction is a row of an operation and its argument `a`. No byte is read or written unchecked.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from learned_motion.core._compiling import Compiler
from learned_motion.core.kernels import kernel

# NUMBER: read an integer into the register `a`. SKIP: pass `a` bytes. SIZE: read the `a` sizes of
# a list (0: the rank comes first; negative: that is its fixed length). SKIP_EACH: pass `a` bytes
# for each item. LOOP: go to `a` if the list is empty. NEXT: go back to `a` while items are left.
# SWITCH: read one of `a` cases, each a JUMP in the rows that follow. EVENTS: store a list of them
# as prompts (`a` = 0) or delayeds. END: finish a block of the case `a`.
NUMBER, SKIP, SIZE, SKIP_EACH, LOOP, NEXT, SWITCH, JUMP, EVENTS, END = range(10)
IGNORED, START, STOP = range(3)
FINISHED, FULL, CUT_SHORT, BAD_NUMBER, BAD_CASE, BAD_DETECTOR, BAD_BIN = range(7)
# The columns of a block's row, and the entries of the state that lasts from call to call.
CASE, BLOCK_START, BLOCK_STOP, PROMPTS, DELAYEDS, BYTE = range(6)
POSITION, LEFT_IN_BATCH, HAS_STRAYS = range(3)

_DEEPEST = 16
_SHORTEST_EVENT = 3

_subroutine = Compiler().subroutine


@_subroutine
def _number(data: NDArray[np.uint8], at: int) -> tuple[int, int]:
    """Return an integer and the next position. On an error the integer is minus its code."""
    number: Any = 0
    for shift in range(0, 63, 7):
        if at >= len(data):
            return -CUT_SHORT, at
        byte = np.int64(data[np.uint64(at)])
        at += 1
        number |= (byte & 127) << shift
        if byte < 128:
            return number, at
    return -BAD_NUMBER, at


@_subroutine
def _events(
    data: NDArray[np.uint8], at: int, pair: NDArray[np.int64], out: NDArray[np.uint32]
) -> tuple[int, int]:
    """Fill `out`, and return 0 or an error's code, and the next position.

    `pair` holds the first crystal, the detection bins and the energy bins of each end's type of
    module, and then the first and the count of their time-of-flight bins.
    """
    for event in range(len(out)):
        for column in range(3):
            number, at = _number(data, at)
            if number < 0:
                return -number, at
            if number >= pair[3 * column + 1]:
                return (BAD_DETECTOR if column < 2 else BAD_BIN), at
            if pair[3 * column + 2] > 1:
                number //= pair[3 * column + 2]
            out[event, column] = pair[3 * column] + number
    return 0, at


@kernel
def read_blocks(
    data: NDArray[np.uint8],
    program: NDArray[np.int64],
    pairs: NDArray[np.int64],
    state: NDArray[np.int64],
    blocks: NDArray[np.int64],
    events: NDArray[np.uint32],
) -> tuple[int, int, int]:
    """Read whole blocks until `blocks` or `events` is full.

    `events` is `(prompts or delayeds, event, 3)`. Returns why it stopped, the number of blocks,
    and the last position. `state` always stands after the last whole block.
    """
    at, batch = state[POSITION], state[LEFT_IN_BATCH]
    registers, filled = np.zeros(3, np.int64), np.zeros(2, np.int64)
    index, length = np.zeros(_DEEPEST, np.int64), np.zeros(_DEEPEST, np.int64)
    for block in range(len(blocks)):
        if batch == 0:
            batch, at = _number(data, at)
            if batch <= 0:
                return -batch, block, at
        blocks[block, BYTE], before = at, (filled[0], filled[1])
        row = depth = count = 0
        while program[row, 0] != END:
            operation, a = program[row, 0], program[row, 1]
            row += 1
            error = 0
            if operation == NUMBER:
                registers[a], at = _number(data, at)
                error = max(-registers[a], 0)
            elif operation == SIZE:
                count, rank = max(-a, 1), a
                if a == 0:
                    rank, at = _number(data, at)
                    error = BAD_NUMBER if rank > _DEEPEST else max(-rank, 0)
                for _ in range(0 if error else rank):
                    size, at = _number(data, at)
                    # Every item takes a byte at least, which also rules out an overflow.
                    if size < 0 or size > (len(data) - at) // max(count, 1):
                        return max(-size, CUT_SHORT), block, at
                    count *= size
            elif operation in (SKIP, SKIP_EACH):
                at += a if operation == SKIP else a * count
                error = CUT_SHORT if at > len(data) else 0
            elif operation == LOOP and count > 0:
                index[depth], length[depth] = 0, count
                depth += 1
            elif operation in (LOOP, JUMP):
                row = a
            elif operation == NEXT:
                index[depth - 1] += 1
                if index[depth - 1] < length[depth - 1]:
                    row = a
                else:
                    depth -= 1
            elif operation == SWITCH:
                case, at = _number(data, at)
                error = BAD_CASE if case >= a else max(-case, 0)
                row += case
            elif count > 0:
                if count > (len(data) - at) // _SHORTEST_EVENT:
                    return CUT_SHORT, block, at
                if max(index[0], index[1]) >= len(pairs):
                    state[HAS_STRAYS] = 1
                    for _ in range(3 * count):
                        at = _number(data, at)[1]
                    continue
                if filled[a] + count > events.shape[1]:
                    return FULL, block, at
                out = events[a, filled[a] : filled[a] + count]
                error, at = _events(data, at, pairs[index[0], index[1]], out)
                filled[a] += count
            if error:
                return error, block, at
        blocks[block, CASE] = program[row, 1]
        blocks[block, BLOCK_START], blocks[block, BLOCK_STOP] = registers[START], registers[STOP]
        blocks[block, PROMPTS] = filled[0] - before[0]
        blocks[block, DELAYEDS] = filled[1] - before[1]
        batch -= 1
        state[POSITION], state[LEFT_IN_BATCH] = at, batch
    return FULL, len(blocks), at
