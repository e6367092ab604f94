"""`device=` on a make-believe device, which computes on the CPU but is as strict as a GPU."""

from contextlib import nullcontext

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

import learned_motion as lm

_DEVICE = torch.device("meta")
_MAY_MIX = ("copy_", "index", "index_put", "index_put_", "_index_put_impl_")


class _Remote(torch.Tensor):
    """Says that it lies on `_DEVICE`, and hides its values from numpy and the kernels."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        remote = cls._make_wrapper_subclass(
            cls,
            values.shape,
            values.stride(),
            values.storage_offset(),
            dtype=values.dtype,
            device=_DEVICE,
        )
        remote.hidden = values
        return remote

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), options=None):
        return _compute(operation, arguments, options or {})


def _compute(operation, arguments, options):
    tensors = [each for each in tree_leaves((arguments, options)) if torch.is_tensor(each)]
    remote = any(isinstance(each, _Remote) for each in tensors)
    assert all(each.is_cpu or isinstance(each, _Remote) for each in tensors), "values were lost"
    name = operation.overloadpacket.__name__
    if remote and name not in _MAY_MIX:
        assert all(each.is_meta or each.ndim == 0 for each in tensors), f"{name} mixes devices"
    if name in _MAY_MIX:
        assert tensors[0].is_meta or not remote or name == "copy_", f"{name} mixes devices"
        remote = tensors[0].is_meta
    if options.get("device"):
        remote, options = options["device"] == _DEVICE, {**options, "device": torch.device("cpu")}
    hidden, options = tree_map_only(_Remote, lambda each: each.hidden, (arguments, options))
    result = operation(*hidden, **options)
    if hidden and result is hidden[0]:
        return arguments[0]
    doubles = (getattr(each, "dtype", None) == torch.float64 for each in tree_leaves(result))
    assert not (remote and any(doubles)), f"{name} needs float64, which Apple's GPUs lack"
    return tree_map_only(torch.Tensor, _Remote, result) if remote else result


class _Operations(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls):
        return False  # Saves importing the compiler.

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        return _compute(operation, arguments, options or {})


def _as_index(values):
    return torch.tensor(values, dtype=None if values else torch.long)


class _Transfers(TorchFunctionMode):
    """Catches the few calls that move values without passing through torch's dispatcher."""

    def __torch_function__(self, function, types, arguments=(), options=None):
        name, options = function.__name__, options or {}
        if name in ("tensor", "as_tensor", "new_tensor"):
            device = options.get("device") or getattr(arguments[0], "device", "cpu")
            return function(*arguments, **{**options, "device": "cpu"}).to(device)
        if name in ("__getitem__", "__setitem__"):
            target, index, *values = arguments
            parts = index if isinstance(index, tuple) else (index,)
            index = tuple(_as_index(p) if isinstance(p, list) else p for p in parts)
            values = [v if torch.is_tensor(v) else torch.tensor(v).to(target.dtype) for v in values]
            return function(target, index, *values)
        if name == "tolist":
            return function(arguments[0].cpu())
        return function(*arguments, **options)


@pytest.mark.parametrize(
    ("scan", "options", "tolerance"),
    [
        # Registration amplifies the differences in rounding.
        (3, {"motion": "learned", "n_init": 4}, 0.02),
        (2, {"motion": "given", "prior": "tv", "action": "mass", "resolution_mm": 4}, 1e-4),
        (2, {"motion": "given", "prior": "gaussian", "method": "mlem", "reference": 1}, 1e-4),
    ],
    ids=["learned", "given", "mlem"],
    indirect=["scan"],
)
def test_another_device_gives_the_cpus_image(scan, difference, monkeypatch, options, tolerance):
    # The imitation can do none of these, and they change no value.
    monkeypatch.setattr(torch, "is_autocast_enabled", lambda _: False)
    monkeypatch.setattr(torch, "autocast", lambda *_, **__: nullcontext())
    monkeypatch.setattr(torch, "inference_mode", lambda on=True: torch.set_grad_enabled(not on))
    study = scan.study((1, 2), (0, 2), factors=True)
    options = {"iterations": 1, "subsets": 1, "check": options["motion"] == "given", **options}
    with _Transfers(), _Operations():
        remote = lm.reconstruct(study, device=str(_DEVICE), **options)
        gates = remote.gates  # They are sampled from the model, on its device.
    assert remote.image.is_cpu
    assert difference(gates, lm.reconstruct(study, **options).gates) < tolerance
