"""A second device for machines without one, on torch's hooks for a private backend.

Its tensors hold CPU tensors, so its values are real. It refuses what CUDA refuses, and counts where a host would
wait for CUDA. With MPS's rules it also refuses what MPS did in torch 2.6. It changes torch for the whole process.
"""

from collections import Counter
from functools import partial, wraps
from traceback import walk_stack

import torch
import transformers
from torch.utils import backend_registration
from torch.utils._python_dispatch import return_and_correct_aliasing

NAME = "simulated"
aten = torch.ops.aten

# Their results decide a shape or a Python value, which the host must wait for.
WAITING = {
    "_local_scalar_dense",
    "nonzero",
    "bincount",
    "equal",
    "masked_select",
    "_unique2",
    "unique_dim",
    "repeat_interleave",
}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
FACTORIES = [
    *(aten.empty.memory_format, aten.empty_strided.default, aten.full.default, aten.zeros.default, aten.ones.default),
    *(aten.arange.default, aten.arange.start, aten.arange.start_step, aten.linspace.default, aten.eye.default),
    *(aten.rand.default, aten.randn.default, aten.scalar_tensor.default),
]
HALF_PRECISION = ["linear", "conv2d", "matmul", "bmm", "einsum", "scaled_dot_product_attention"]
FULL_PRECISION = ["layer_norm", "group_norm", "softmax.int", "grid_sampler", "cumsum"]

waits = Counter()
_state = {"is_mps": False, "libraries": []}


def _wait(cause):
    places = (f"{frame.f_code.co_filename.rpartition('/')[2]}:{line}" for frame, line in walk_stack(None))
    waits[cause, next((place for place in places if not place.startswith(("simulated", "_"))), "backward")] += 1


class DeviceTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        if _state["is_mps"] and values.dtype == torch.float64:
            raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset(), "dtype": values.dtype}
        made = cls._make_wrapper_subclass(cls, values.shape, device=torch.device(NAME, 0), **layout)
        made.held = values
        return made

    @classmethod
    def __torch_dispatch__(cls, operator, types, arguments=(), options=None):
        return _compute(operator, *arguments, **options or {})

    def tolist(self):
        return self.cpu().tolist()

    def new_tensor(self, data, dtype=None):
        return torch.tensor(data, dtype=dtype or self.dtype, device=self.device)

    def __deepcopy__(self, memo):
        copied = DeviceTensor(self.held.clone())
        return torch.nn.Parameter(copied, self.requires_grad) if isinstance(self, torch.nn.Parameter) else copied

    def __repr__(self):
        return f"{NAME} {self.held!r}"


def _each(change, value):
    return type(value)(_each(change, item) for item in value) if type(value) in (list, tuple) else change(value)


def _obey_cuda(name, arguments, options, on_host):
    if name in ("copy_", "_to_copy"):
        is_copy = name == "copy_"
        source, target = (arguments[1], arguments[0].device) if is_copy else (arguments[0], options.get("device"))
        is_queued = options.get("non_blocking") or (is_copy and any(arguments[2:]))
        if target is not None and source.is_cpu != (target.type == "cpu") and not (source.is_cpu and is_queued):
            _wait("copy")
    elif name in INDEXING:
        if arguments[0].is_cpu or any(each is given for each in on_host for given in arguments[2:3]):
            raise RuntimeError(f"{name} expected its tensor and its values on the device of its indices")
        if any(each is not None and (each.dtype == torch.bool or each.is_cpu) for each in arguments[1]):
            _wait("index")
    elif on_host and name != "_has_compatible_shallow_copy_type":
        raise RuntimeError(f"Expected all tensors to be on the same device in {name}")
    elif name in WAITING:
        _wait(name)


def _obey_mps(name, arguments):
    if name == "grid_sampler_2d_backward":
        raise NotImplementedError(f"The operator 'aten::{name}' is not currently implemented for the MPS device.")
    if name == "_adaptive_avg_pool2d" and any(
        old % new for old, new in zip(arguments[0].shape[-2:], arguments[1], strict=True)
    ):
        raise RuntimeError("Adaptive pool MPS: input sizes must be divisible by output sizes.")


def _compute(operator, *arguments, **options):
    name, on_host, on_device = operator.overloadpacket.__name__, [], []

    def unwrapped(value):
        if isinstance(value, DeviceTensor):
            on_device.append(value)
            return value.held
        if isinstance(value, torch.Tensor) and value.ndim:
            on_host.append(value)
        return torch.device("cpu") if isinstance(value, torch.device) else value

    plain, plain_options = _each(unwrapped, arguments), {key: _each(unwrapped, value) for key, value in options.items()}
    _obey_cuda(name, arguments, options, on_host)
    if _state["is_mps"]:
        _obey_mps(name, arguments)
    result = operator(*plain, **plain_options)
    if name == "copy_":
        return arguments[0]
    if getattr(options.get("device"), "type", None) == "cpu":
        return result
    result = _each(lambda value: DeviceTensor(value) if isinstance(value, torch.Tensor) else value, result)
    return return_and_correct_aliasing(operator, arguments, options, result) if on_device else result


def _autocast(operator, is_half, *arguments, **options):
    dtype = torch.get_autocast_dtype(NAME) if is_half else torch.float32

    def cast(value):
        return value.to(dtype) if isinstance(value, DeviceTensor) and value.is_floating_point() else value

    with torch._C._ExcludeDispatchKeyGuard(torch._C.DispatchKeySet(torch._C.DispatchKey.AutocastPrivateUse1)):
        return operator(*_each(cast, arguments), **{key: cast(value) for key, value in options.items()})


def _made_on_host(make):
    @wraps(make)
    def made(*arguments, device=None, **options):
        return make(*arguments, **options) if device is None else make(*arguments, **options).to(device)

    return made


class _Backend(backend_registration._DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def set_device(self, device): ...
    def empty_cache(self): ...


def install(rules):
    """`rules` is `cuda` or `mps`. Returns the device's name."""
    backend_registration._setup_privateuseone_for_python_backend(NAME, _Backend())
    operators, every_operator = torch.library.Library("aten", "IMPL"), torch.library.Library("_", "IMPL")
    _state.update(is_mps=rules == "mps", libraries=[operators, every_operator])
    for factory in FACTORIES:
        operators.impl(factory, partial(_compute, factory), "PrivateUse1")
    operators.impl(
        "_copy_from",
        lambda source, target, queued=False: _compute(aten.copy_.default, target, source, queued),
        "PrivateUse1",
    )
    every_operator.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    for name in HALF_PRECISION + FULL_PRECISION:
        packet, _, overload = name.partition(".")
        operator = getattr(getattr(aten, packet), overload or "default")
        operators.impl(operator, partial(_autocast, operator, name in HALF_PRECISION), "AutocastPrivateUse1")
    # These three look past the dispatcher, at a tensor's memory.
    torch.tensor, torch.as_tensor = _made_on_host(torch.tensor), _made_on_host(torch.as_tensor)
    torch.__future__.set_swap_module_params_on_conversion(True)
    save = transformers.PreTrainedModel.save_pretrained

    def save_from_host(model, folder, state_dict=None, **options):
        tensors = {name: value.cpu() for name, value in (state_dict or model.state_dict()).items()}
        return save(model, folder, state_dict=tensors, **options)

    transformers.PreTrainedModel.save_pretrained = save_from_host
    return NAME
