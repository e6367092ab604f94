"""Ways to compile the projectors' kernels."""

from pathlib import Path

from learned_motion.core._compiling import Compiler

_HERE = Path(__file__).parent
_COMPILER = Compiler(*_HERE.glob("_*.py"), _HERE / "rays.py", _HERE / "fan" / "_vectors.py")

lean_kernel, subroutine, inlined = _COMPILER.lean_kernel, _COMPILER.subroutine, _COMPILER.inlined
