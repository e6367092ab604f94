"""A torch device that computes on the CPU, but is as strict as a CUDA card.

It refuses `.numpy()`, operations that mix devices, generators of the CPU and most operations that
CUDA lacks. Memory that was not initialised holds NaN. Every copy to and from the host is noted.
"""

import contextlib
import functools
import traceback
import types
from typing import NamedTuple
from unittest import mock

import torch
from scipy import special
from torch.utils._pytree import tree_leaves, tree_map_only

from tests.stand_in_kernel import imitated

_TYPE = "standin"
_NAME = f"{_TYPE}:0"
_CPU = torch.device("cpu")
_AnyGenerator = torch.Generator
_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
# These take indices from the host, and copy them.
_INDEXING = ("index", "index_put", "index_put_", "_index_put_impl_")
# CUDA multiplies no matrices of whole numbers.
_PRODUCTS = ("mm", "bmm", "mv", "dot", "addmm", "baddbmm", "convolution")
# CUDA does little more with wide unsigned numbers than to hold and convert them.
_UNSIGNED = (torch.uint16, torch.uint32, torch.uint64)
_CONVERTING = ("_to_copy", "copy_", "clone", "empty", "empty_strided")
# CUDA's autocast computes these in half precision.
_HALVED = ("conv2d", "conv3d", "convolution", "linear", "matmul", "mm", "bmm", "einsum")
_TAKE_SCALARS = ("fill", "masked_fill", "index_fill", "_foreach", "floor_divide")


class _Generator(torch.Generator):
    """Takes the place of `torch.Generator`, which cannot be made for the stand-in."""

    def __new__(cls, device="cpu"):
        generator = _AnyGenerator()
        if torch.device(device).type == _TYPE:
            _in_use[-1].generators[generator._cdata] = generator  # Dispatch wraps it anew.
        return generator


class Copy(NamedTuple):
    """`size` numbers went to the card or came from it, below these functions of the package."""

    to_card: bool
    size: int
    stack: tuple[str, ...]


class Card:
    """`name` is for `device=`, and `copies` grows while the card is in use."""

    name, has_doubles = _NAME, True

    def __init__(self):
        self.copies, self.generators = [], {}

    def copies_in(self, function):
        """Return the copies that were made below a function of this name."""
        return [c for c in self.copies if any(at.endswith(f" {function}") for at in c.stack)]


_in_use = []


def _note(to_card, size):
    stack = tuple(
        f"{frame.f_code.co_filename.rpartition('learned_motion/')[2]}:{line} {frame.f_code.co_name}"
        for frame, line in traceback.walk_stack(None)
        if "learned_motion/" in frame.f_code.co_filename
        or "data_synth/" in frame.f_code.co_filename
    )
    for card in _in_use:
        card.copies.append(Copy(to_card, size, stack))


class OnCard(torch.Tensor):
    """Says that it lies on the card, and hides its values from numpy and the CPU's kernels."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        # A view of an ordinary tensor is an ordinary one, also in inference mode.
        with torch.inference_mode(values.is_inference()):
            tensor = cls._make_wrapper_subclass(
                cls,
                values.shape,
                values.stride(),
                values.storage_offset(),
                dtype=values.dtype,
                device=_NAME,
            )
        tensor.hidden = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), options=None):
        # In inference mode `to` and its like arrive whole, and would hide their copies.
        if torch._C._dispatch_has_kernel_for_dispatch_key(operation.name(), _COMPOSITE):
            return operation._op_dk(_COMPOSITE, *arguments, **options or {})
        return _compute(operation, *arguments, **options or {})

    def __repr__(self):
        return f"OnCard({self.hidden!r})"

    def __format__(self, spec):
        return format(self.cpu(), spec)

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("can't convert a tensor on the card to numpy")
        return self.detach().cpu().numpy()

    def untyped_storage(self):
        return self.hidden.untyped_storage()

    def __setattr__(self, name, value):
        if name == "data":
            self.hidden = value.hidden
        super().__setattr__(name, value)

    def tolist(self):
        return self.cpu().tolist()

    def __deepcopy__(self, memo):
        copy = self.detach().clone().requires_grad_(self.requires_grad)
        return torch.nn.Parameter(copy, self.requires_grad) if hasattr(self, "_is_param") else copy

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)


def _check(operation, tensors, arguments, options):
    name = operation.overloadpacket.__name__
    hosts = [each for each in tensors if not isinstance(each, OnCard)]
    if name == "copy_":
        if len(hosts) == 1:
            _note(hosts[0] is arguments[1], arguments[1].numel())
    elif name in _INDEXING and isinstance(arguments[0], OnCard):
        if any(each is host and host.ndim for each in arguments[2:] for host in hosts):
            raise RuntimeError(f"{name} takes its values from another device")
        for each in hosts:
            _note(True, each.numel())
    elif len(hosts) < len(tensors):
        # A single number may come from the host, but only into an operation on each element.
        scalars = torch.Tag.pointwise in operation.tags or name.startswith(_TAKE_SCALARS)
        written = operation._schema.is_mutable and hosts and hosts[0] is arguments[0]
        if written or any(each.ndim or not scalars for each in hosts):
            raise RuntimeError(f"{name} expected all tensors to be on the same device")
    generators = [it for it in (*arguments, *options.values()) if isinstance(it, _AnyGenerator)]
    if any(each._cdata not in _in_use[-1].generators for each in generators):
        raise RuntimeError(f"{name} expected a generator of the card, but found the CPU's")
    if name in _PRODUCTS and not (tensors[0].is_floating_point() or tensors[0].is_complex()):
        raise RuntimeError(f"{name} is not implemented for {tensors[0].dtype} on the card")
    unsigned = any(each.dtype in _UNSIGNED for each in tensors)
    if unsigned and not operation.is_view and name not in _CONVERTING:
        raise RuntimeError(f"{name} is not implemented for unsigned numbers on the card")


def _compute(operation, *arguments, **options):
    tensors = [each for each in tree_leaves((arguments, options)) if torch.is_tensor(each)]
    _check(operation, tensors, arguments, options)
    name, stays = operation.overloadpacket.__name__, True
    if options.get("device") is not None:
        stays, options = options["device"].type == _TYPE, {**options, "device": _CPU}
        if name == "_to_copy" and stays != isinstance(arguments[0], OnCard):
            _note(stays, arguments[0].numel())
    if name in ("_local_scalar_dense", "item", "is_nonzero", "equal"):
        _note(False, 1)
    hidden, options = tree_map_only(OnCard, lambda each: each.hidden, (arguments, options))
    result = operation(*hidden, **options)
    if "empty" in name and result.is_floating_point():
        result.fill_(torch.nan)
    given = {id(getattr(each, "hidden", each)): each for each in tensors}

    def wrapped(values):
        if operation._schema.is_mutable and id(values) in given:
            return _in_step(given[id(values)], values)
        if stays and values.dtype == torch.float64 and not all(it.has_doubles for it in _in_use):
            raise TypeError(f"{name} needs float64, which this card lacks")
        return OnCard(values) if stays else values

    return tree_map_only(torch.Tensor, wrapped, result)


def _in_step(tensor, values):
    """Follow a change of shape in place."""
    if (tensor.shape, tensor.stride()) != (values.shape, values.stride()):
        with torch._C._DisableTorchDispatch(), torch.no_grad():
            tensor.data = OnCard(values)
    return tensor


def _copy_from(source, target, non_blocking=False):
    return _compute(torch.ops.aten.copy_.default, target, source)


class _Hooks(torch._C._acc.PrivateUse1Hooks):
    def is_available(self):
        return False  # So that nothing takes the stand-in unasked.

    def has_primary_context(self, index):
        return True

    def is_built(self):
        return True


class _Guard(torch._C._acc.DeviceGuard):
    def type_(self):
        return torch._C._autograd.DeviceType.PrivateUse1


@functools.cache
def _register():
    """Torch keeps a backend for the rest of the process, if what is returned stays alive."""
    torch.utils.rename_privateuse1_backend(_TYPE)
    # Autograd may have started its threads already, and then has none for this device.
    run_backward = torch.autograd._engine_run_backward

    def on_this_thread(*arguments, **options):
        with torch.autograd.set_multithreading_enabled(False):
            return run_backward(*arguments, **options)

    torch.autograd._engine_run_backward = on_this_thread
    module = types.SimpleNamespace(
        is_available=lambda: bool(_in_use),
        is_initialized=lambda: True,
        current_device=lambda: 0,
        device_count=lambda: 1,
        manual_seed_all=lambda seed: None,
        _is_in_bad_fork=lambda: False,
        get_amp_supported_dtype=lambda: [torch.bfloat16, torch.float16],
        synchronize=lambda device=None: None,
    )
    torch._register_device_module(_TYPE, module)
    hooks, guard = _Hooks(), _Guard()
    torch._C._acc.register_python_privateuseone_hook(hooks)
    torch._C._acc.register_python_privateuseone_device_guard(guard)
    every, aten = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
    every.fallback(_compute, "PrivateUse1")
    aten.impl("_copy_from", _copy_from, "PrivateUse1")
    # Torch would make these empty and then resize them.
    for name in ("arange", "arange.start", "arange.start_step", "linspace", "eye", "eye.m"):
        packet, _, overload = name.partition(".")
        operation = getattr(getattr(torch.ops.aten, packet), overload or "default")
        aten.impl(name, functools.partial(_compute, operation), "PrivateUse1")
    every.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    for name in _HALVED:
        halved = functools.partial(_in_half, getattr(torch.ops.aten, name).default)
        aten.impl(name, halved, "AutocastPrivateUse1")
    return hooks, guard, every, aten


def _in_half(operation, *arguments, **options):
    """Only round, since the CPU's convolutions in half precision fail on thin images."""
    dtype = torch.get_autocast_dtype(_TYPE)
    with torch.autocast(_TYPE, enabled=False):
        rounded = tree_map_only(OnCard, lambda each: each.to(dtype).float(), arguments)
        return operation(*rounded, **options).to(dtype)


class _Launcher:
    def __init__(self, kernel, run):
        self._kernel, self._run = kernel, run

    def __getitem__(self, grid):
        return functools.partial(self._launch, grid)

    def _launch(self, grid, *arguments, block, **options):
        tensors = [each for each in arguments if torch.is_tensor(each)]
        if not all(isinstance(each, OnCard) and each.is_contiguous() for each in tensors):
            raise ValueError("A kernel takes contiguous tensors on the card")
        hidden = [getattr(each, "hidden", each) for each in arguments]
        with torch.inference_mode():
            self._run(self._kernel, grid[0] * block, hidden, options)


@contextlib.contextmanager
def stand_in(run=imitated):
    """Yield a `Card`, on which `run` takes the launches of the projection kernel."""
    from triton.runtime import interpreter

    from learned_motion.acquisitions import _card_kernel

    _register()
    _in_use.append(card := Card())
    try:
        with (
            mock.patch.object(_card_kernel, "follow", _Launcher(_card_kernel.follow, run)),
            mock.patch.object(torch, "Generator", _Generator),
            mock.patch.object(interpreter, "np_erf_fp32", special.erf),  # Its own is a Python loop.
        ):
            yield card
    finally:
        _in_use.remove(card)
