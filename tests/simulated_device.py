"""A device called "sim" that computes on the CPU and keeps CUDA's rules. Importing this registers it for good.

It is a PrivateUse1 backend in Python. Its tensors are plain ones whose storage points at host memory, so autograd,
torch.func and CSR work, and torch itself refuses `.numpy()`. Each kernel checks its arguments, runs the CPU's on views
of the same memory, and relabels the result. Like CUDA it refuses:

- host and device tensors in one operation, except single numbers in entrywise ones, host indices, and copies;
- a CPU generator, a product of integer matrices, and, if this torch was built for CUDA, an operation for which it has
  no CUDA kernel.

Also like CUDA, its `lstsq` assumes full rank, and its convolutions round to TF32 unless that is switched off.
With `NO_FLOAT64`, which SIM_NO_FLOAT64=1 sets, it refuses float64, CSR tensors and `take` as MPS does. It says
nothing of speed, memory, streams, the rounding of atomics, or the inside of cuSPARSE, cuSOLVER and NCCL.
"""

import os
import sys
from collections import Counter
from functools import cache, partial

import torch
from torch._C import DispatchKey, DispatchKeySet
from torch.utils.backend_registration import _DummyBackendModule, _setup_privateuseone_for_python_backend


class _Module(_DummyBackendModule):
    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        torch.set_rng_state(state)


_setup_privateuseone_for_python_backend("sim", _Module())
# The device has no thread for its backward passes. Those on the CPU run in the caller's thread either way.
torch.autograd.set_multithreading_enabled(False)

DEVICE, CPU, aten = torch.device("sim", 0), torch.device("cpu"), torch.ops.aten
NO_FLOAT64 = os.environ.get("SIM_NO_FLOAT64") == "1"
counts = Counter()  # of "launch", "float64 launch", "sync", "to host" and "to device", and the last two's " bytes"
sites = Counter()  # of the syncs and copies, by kind and line of the package

_has = torch._C._dispatch_has_kernel_for_dispatch_key
_DENSE, _CSR, _COO = (DispatchKeySet(getattr(DispatchKey, key)) for key in ("CPU", "SparseCsrCPU", "SparseCPU"))
_BACKENDS = (
    ("PrivateUse1", "CPU", _DENSE),
    ("SparseCsrPrivateUse1", "SparseCsrCPU", _CSR),
    ("SparsePrivateUse1", "SparseCPU", _COO),
)
_COMPOSITE = ("CompositeExplicitAutograd", "CompositeExplicitAutogradNonFunctional")
_SPARSE_ENTRY_BYTES = 12

# fmt: off
_SYNCS = {
    "_local_scalar_dense", "equal", "nonzero", "masked_select", "_unique2", "_unique", "unique_dim", "bincount",
    "unique_consecutive", "repeat_interleave", "_linalg_check_errors", "allclose", "_linalg_eigh", "_linalg_svd",
}
_PRODUCTS = {"mm", "mv", "bmm", "addmm", "addmv", "dot", "baddbmm"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_TAKE_HOST_NUMBERS = {
    "where", "fill", "masked_fill", "index_fill", "lerp", "eq", "ne", "lt", "le", "gt", "ge", "floor_divide",
}
_METADATA = {"as_strided", "view", "_reshape_alias", "unfold", "view_as_real", "view_as_complex", "set_", "is_set_to"}
_SPARSE_PARTS = {
    "crow_indices", "col_indices", "values", "_nnz", "sparse_dim", "dense_dim", "_indices", "_values", "indices",
    "is_coalesced", "_coalesced_", "_sparse_coo_tensor_with_dims_and_tensors",
}
# fmt: on


def _note(kind, size=0):
    counts[kind] += 1
    counts[f"{kind} bytes"] += size
    frame = sys._getframe()
    while frame and ("/torchfp/" not in frame.f_code.co_filename or frame.f_code.co_filename.endswith("tensors.py")):
        frame = frame.f_back
    if frame:
        sites[kind, f"{frame.f_code.co_filename.rpartition('/torchfp/')[2]}:{frame.f_lineno}"] += 1


def _note_copy(source):
    size = source.nbytes if source.layout == torch.strided else _SPARSE_ENTRY_BYTES * source._nnz()
    _note("to host" if _is_sim(source) else "to device", size)


def _is_sim(value):
    return isinstance(value, torch.Tensor) and value.device.type == "sim"


def _mapped(function, value):
    """As torch's `tree_map` for an operation's arguments and results, in a fraction of its time."""
    if type(value) in (list, tuple):
        return type(value)([_mapped(function, each) for each in value])
    if isinstance(value, dict):
        return {key: _mapped(function, each) for key, each in value.items()}
    return function(value)


def _refuse_csr():
    raise NotImplementedError("Could not run 'new_compressed_tensor' from the 'mps:0' device (simulated)")


def _sparse_part(op, keys, *args, **kwargs):
    """Whoever makes a CSR tensor from its parts, or uses one, asks for some of them."""
    if NO_FLOAT64 and keys is _CSR:
        _refuse_csr()
    return op.redispatch(keys, *args, **kwargs)


def _as_tf32(value):
    if not (isinstance(value, torch.Tensor) and value.dtype == torch.float32):
        return value
    return (value.view(torch.int32) & -(2**13)).view(torch.float32)


def _relabel(tensor, device):
    """The same memory under the other device's name."""
    kind = {"dtype": tensor.dtype, "layout": tensor.layout, "device": device}
    if NO_FLOAT64 and device != CPU and tensor.layout in (torch.sparse_csr, torch.sparse_csc):
        _refuse_csr()
    if tensor.layout == torch.sparse_csr:
        parts = (op.default.redispatch(_CSR, tensor) for op in (aten.crow_indices, aten.col_indices, aten.values))
        return aten._sparse_csr_tensor_unsafe(*(_relabel(part, device) for part in parts), tensor.shape, **kind)
    if tensor.layout == torch.sparse_csc:  # the transpose in the gradient of a product with CSR
        parts = (op.default.redispatch(_CSR, tensor) for op in (aten.ccol_indices, aten.row_indices, aten.values))
        return aten._sparse_csc_tensor_unsafe(*(_relabel(part, device) for part in parts), tensor.shape, **kind)
    if tensor.layout == torch.sparse_coo:
        index, values = (_relabel(op.default.redispatch(_COO, tensor), device) for op in (aten._indices, aten._values))
        is_coalesced = aten.is_coalesced.default.redispatch(_COO, tensor)
        return aten._sparse_coo_tensor_with_dims_and_tensors.default.redispatch(
            _COO, len(index), values.ndim - 1, tensor.shape, index, values, **kind, is_coalesced=is_coalesced
        )
    if tensor.layout != torch.strided:
        raise NotImplementedError(f"the simulation lacks {tensor.layout}")
    if device == CPU:
        return _aim(torch.empty(0, dtype=tensor.dtype, device=CPU), tensor, CPU)
    if NO_FLOAT64 and tensor.dtype == torch.float64:
        raise TypeError("Cannot convert a MPS Tensor to float64 dtype (simulated)")
    return _aim(torch._C._acc.create_empty_tensor((0,), tensor.dtype), tensor, device)


def _aim(out, tensor, device):
    owner = tensor.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(owner.data_ptr(), device, owner.nbytes())
    storage.owner = owner  # keeps the memory alive
    place = (tensor.storage_offset(), tensor.shape, tensor.stride())
    aten.set_.source_Storage_storage_offset.redispatch(_DENSE, out, storage, *place)
    return out


def _misplaced(op, name, args, tensors):
    """The host tensors that CUDA would not take beside its own."""
    if name in _INDEXING:
        if not _is_sim(args[0]):
            raise RuntimeError("indices should be either on cpu or on the same device as the indexed tensor (cpu)")
        return [each for each in args[2:3] if not _is_sim(each) and each.ndim]
    hosts = [each for each in tensors if not _is_sim(each)]
    if torch.Tag.pointwise in op.tags or name.rstrip("_") in _TAKE_HOST_NUMBERS:
        return [each for each in hosts if each.ndim or (each is args[0] and name.endswith("_"))]
    return hosts


@cache
def _cuda_lacks(op, key):
    return torch.backends.cuda.is_built() and _has(op.name(), f"{key}CPU") and not _has(op.name(), f"{key}CUDA")


def _check(op, name, args, leaves, tensors):
    if 0 < len(_misplaced(op, name, args, tensors)) < len(tensors):
        raise RuntimeError(f"Expected all tensors to be on the same device, but found sim:0 and cpu! ({op})")
    if any(isinstance(each, torch.Generator) for each in leaves):
        raise RuntimeError("Expected a 'sim' device type for generator but found 'cpu'")
    if name in _PRODUCTS and not tensors[0].is_floating_point():
        raise RuntimeError(f'"{name}_cuda" not implemented for {tensors[0].dtype}')
    if NO_FLOAT64 and name in ("take", "put_"):
        raise NotImplementedError(f"{op} is not currently implemented for the MPS device (simulated)")
    key = "SparseCsr" if any(each.layout in (torch.sparse_csr, torch.sparse_csc) for each in tensors) else ""
    if _cuda_lacks(op, key):
        raise NotImplementedError(f"{op} has no {key}CUDA kernel")


def _count(name, args, tensors):
    for index in filter(torch.is_tensor, args[1] if name in _INDEXING else ()):
        if not _is_sim(index):
            _note_copy(index)
        elif index.dtype == torch.bool:
            _note("sync")
    if name in _SYNCS:
        _note("sync")
    elif not name.startswith(("empty", "new_empty")):
        counts["launch"] += 1
        counts["float64 launch"] += any(_is_sim(each) and each.dtype == torch.float64 for each in tensors)


def _run(op, name, /, *args, **kwargs):
    target = DEVICE if kwargs.get("device") is None or kwargs["device"].type == "sim" else CPU
    if name == "copy_":
        if _is_sim(args[0]) != _is_sim(args[1]):
            _note_copy(args[1])
    elif name == "_to_copy" and _is_sim(args[0]) != (target == DEVICE):
        _note_copy(args[0])
    else:
        leaves = []
        _mapped(leaves.append, (args, kwargs))
        tensors = [each for each in leaves if isinstance(each, torch.Tensor)]
        _check(op, name, args, leaves, tensors)
        _count(name, args, tensors)
    originals = {}

    def down(value):
        if not _is_sim(value):
            return CPU if isinstance(value, torch.device) else value
        view = _relabel(value, CPU)
        if op._schema.is_mutable and value.layout == torch.strided and (not value.numel() or name == "resize_"):
            view = view.clone()  # it may be resized
        originals[id(view)] = value, view
        return view

    def up(value):
        if not isinstance(value, torch.Tensor):
            return value
        if id(value) in originals:
            original = originals[id(value)][0]
            return original if original.shape == value.shape else _aim(original, value, DEVICE)
        return value if target == CPU or (name == "copy_" and value is args[0]) else _relabel(value, DEVICE)

    on_host, options = _mapped(down, (args, kwargs))
    if name == "linalg_lstsq":
        options["driver"] = "gels"
    if "convolution" in name and torch.backends.cudnn.conv.fp32_precision == "tf32":
        on_host = _mapped(_as_tf32, on_host)
    return _mapped(up, op(*on_host, **options))


def _register(full_name):
    name, _, overload = full_name.removeprefix("aten::").partition(".")
    is_composite = any(_has(full_name, key) for key in _COMPOSITE)
    for ours, theirs, keys in _BACKENDS:
        if not (_has(full_name, theirs) or is_composite) or _has(full_name, ours):
            continue
        op = getattr(getattr(aten, name), overload or "default")
        is_view = op.is_view or torch.Tag.inplace_view in op.tags or name in _SPARSE_PARTS or name == "_unsafe_view"
        if name in (_METADATA if theirs == "CPU" else _SPARSE_PARTS) and _has(full_name, theirs):
            _library.impl(op, partial(_sparse_part, op, keys), ours)
        elif not is_view or name == "resize_":
            _library.impl(op, partial(_run, op, name), ours)


_library = torch.library.Library("aten", "IMPL")
for _name in torch._C._dispatch_get_all_op_names():
    if _name.startswith("aten::") and not _has(_name, "CompositeImplicitAutograd"):
        _register(_name)
