"""A second device, "sim", that computes on the CPU and refuses what CUDA or MPS would refuse.

Its tensors belong to PyTorch's PrivateUse1 backend, so `.numpy()`, `Module.to`, autograd,
Lightning and safetensors treat them as a GPU's. Each shares its memory with a tensor of the host.
It cannot be removed from a process again, and it rests on private parts of PyTorch.
"""

from functools import partial

import torch
from torch import Tensor

aten = torch.ops.aten
_ON_HOST = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_VIEWS = ("as_strided", "view", "_reshape_alias", "unfold", "view_as_real", "view_as_complex")
_SETS = ("set_.source_Storage", "set_.source_Storage_storage_offset", "set_.source_Tensor")
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_", "_unsafe_index"}
_FLOATS_ONLY = {"mm", "bmm", "addmm", "baddbmm", "mv", "addmv", "dot", "convolution"}
_COPIES = {"copy_", "_copy_from", "_to_copy"}
_TAKE_SCALARS = {"fill", "masked_fill", "index_fill", "where", "floor_divide"}
_libraries = []  # What a library has registered lasts only while the library lives.
_lacking_dtypes = set()


def _storage(host_storage):
    storage = torch._C._construct_storage_from_data_pointer(
        host_storage.data_ptr(), torch.device("sim", 0), host_storage.nbytes()
    )
    storage.host = host_storage
    return storage


def _share_memory(tensor, host):
    layout = _storage(host.untyped_storage()), host.storage_offset(), host.shape, host.stride()
    aten.set_.source_Storage_storage_offset.redispatch(_ON_HOST, tensor, *layout)
    return tensor


def _on_device(host):
    if host.dtype in _lacking_dtypes:
        raise TypeError(f"MPS has no {host.dtype}")
    return _share_memory(torch._C._acc.create_empty_tensor((0,), host.dtype), host)


def _on_host(tensor):
    storage = getattr(tensor.untyped_storage(), "host", None)
    host = torch.empty(0, dtype=tensor.dtype, device="cpu")
    if storage is None:
        return host.resize_(tensor.shape)
    host.set_(storage, tensor.storage_offset(), tensor.shape, tensor.stride())
    host = host.conj() if tensor.is_conj() else host
    return host._neg_view() if tensor.is_neg() else host


def _check(operator, args, kwargs):
    """Raise what CUDA would raise."""
    name = operator._schema.name.partition("::")[2]
    takes_scalars = (
        torch.Tag.pointwise in operator.tags
        or name.rstrip("_") in _TAKE_SCALARS
        or name.startswith(("_foreach", "_fused"))
    )
    if name in _FLOATS_ONLY and not (args[0].is_floating_point() or args[0].is_complex()):
        raise RuntimeError(f"{name} is not implemented for {args[0].dtype}")
    if name in _INDEXING:  # Indices may be on the host, and so may a single value to put there.
        args = [args[0], *(x for x in args[2:3] if torch.is_tensor(x) and x.ndim)]
    for each in torch.utils._pytree.tree_leaves([args, kwargs]) if name not in _COPIES else ():
        if isinstance(each, torch.Generator):
            raise RuntimeError(f"{name}: expected a generator of sim, but found one of the CPU")
        if isinstance(each, Tensor) and each.is_cpu and (each.ndim or not takes_scalars):
            raise RuntimeError(f"{name}: expected all tensors on sim, but found one on the CPU")


def _run(operator, *args, **kwargs):
    _check(operator, args, kwargs)
    pairs = []

    def down(value):
        if isinstance(value, Tensor) and not value.is_cpu:
            pairs.append((value, _on_host(value)))
            return pairs[-1][1]
        if isinstance(value, list | tuple):
            return [*map(down, value)]
        return torch.device("cpu") if isinstance(value, torch.device) else value

    def up(value):
        if isinstance(value, list | tuple):
            return (list if isinstance(value, list) else tuple)(map(up, value))
        if not isinstance(value, Tensor) or any(value is each for each in args):
            return value
        for tensor, host in pairs:
            if host is value:  # It was changed in place, and perhaps resized.
                before, now = ((x.shape, x.data_ptr(), x.stride()) for x in (tensor, host))
                return tensor if before == now else _share_memory(tensor, host)
        return _on_device(value)

    # A number that stood in for a tensor arrives as a number again, and needs another overload.
    kinds = (str(each.type) for each in operator._schema.arguments)
    if any(isinstance(x, int | float) and k == "Tensor" for x, k in zip(args, kinds, strict=False)):
        operator = operator.overloadpacket
    return up(operator(*down(args), **{key: down(value) for key, value in kwargs.items()}))


def _copy(target, source, non_blocking=False):
    is_there = isinstance(source, Tensor) and not source.is_cpu
    (target if target.is_cpu else _on_host(target)).copy_(_on_host(source) if is_there else source)
    return target


def _convolution_backward(gradient, inputs, weight, *options):
    *_, transposed, _, groups, _ = options
    bias = [weight.shape[1] * groups if transposed else len(weight)]
    return _run(aten.convolution_backward.default, gradient, inputs, weight, bias, *options)


def _operator(name):
    packet, _, overload = name.partition(".")
    return getattr(getattr(aten, packet), overload or "default")


def install(as_mps):
    """Make "sim" a device of PyTorch and of Lightning. `as_mps` takes float64 from it too."""

    class Backend(torch.utils.backend_registration._DummyBackendModule):
        def synchronize(self, device=None): ...
        def set_rng_state(self, state, device=None): ...
        def get_rng_state(self, device=None):
            return torch.get_rng_state()

        def get_amp_supported_dtype(self):
            return [torch.float16, torch.bfloat16]

    torch.utils.backend_registration._setup_privateuseone_for_python_backend("sim", Backend())
    torch.autograd.set_multithreading_enabled(False)
    _register_operators()
    _register_storages()
    _register_accelerator()
    if as_mps:
        from robustasr import _tensor

        def precise(tensor):
            return tensor.float() if tensor.device.type == "sim" else tensor.double()

        _lacking_dtypes.update({torch.float64, torch.complex128})
        _tensor.precise.__code__ = precise.__code__  # Other modules have imported the function.


def _register_operators():
    native = torch._C._dispatch_get_registrations_for_dispatch_key("CPU")
    names = [name.removeprefix("aten::") for name in native if name.startswith("aten::")]
    kernels = {name: partial(_run, _operator(name)) for name in names}
    kernels |= {name: partial(_operator(name).redispatch, _ON_HOST) for name in _VIEWS + _SETS}
    kernels |= {
        "copy_": _copy,
        "_copy_from": lambda source, target, non_blocking=False: _copy(target, source),
        "convolution_overrideable": partial(_run, aten.convolution.default),
        "convolution_backward_overrideable": _convolution_backward,
    }
    _libraries.extend([torch.library.Library("aten", "IMPL"), torch.library.Library("_", "IMPL")])
    for name, kernel in kernels.items():
        _libraries[0].impl(name, kernel, "PrivateUse1")
    _libraries[1].fallback(_run, "PrivateUse1")


def _register_storages():
    """The device has no allocator, so whatever makes a bare storage goes through the host."""
    kind = torch.UntypedStorage
    clone, cpu = kind.clone, kind.cpu
    kind.clone = lambda own: _storage(own.host.clone()) if hasattr(own, "host") else clone(own)
    kind.cpu = lambda own: own.host.clone() if hasattr(own, "host") else cpu(own)
    torch.serialization.register_package(
        19, lambda _: None, lambda own, where: _storage(own) if where.startswith("sim") else None
    )


def _register_accelerator():
    from lightning.pytorch.accelerators import AcceleratorRegistry, CPUAccelerator
    from lightning.pytorch.strategies import SingleDeviceStrategy
    from lightning.pytorch.trainer.connectors.accelerator_connector import _AcceleratorConnector

    device, usual = torch.device("sim", 0), _AcceleratorConnector._choose_strategy

    class Accelerator(CPUAccelerator):
        def setup_device(self, device): ...

        parse_devices = staticmethod(lambda devices: [0])
        get_parallel_devices = staticmethod(lambda devices: [device])

    def strategy(self):
        return SingleDeviceStrategy(device) if self._accelerator_flag == "sim" else usual(self)

    AcceleratorRegistry.register("sim", Accelerator)
    _AcceleratorConnector._choose_strategy = strategy
