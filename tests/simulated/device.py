"""A device that computes on the CPU, and is as strict as CUDA about what may be mixed.

Importing this changes torch for good, so only a process of its own may. It shows where tensors
lie, and nothing about a GPU's kernels, rounding, compiler or collectives.
"""

import contextlib
import functools
import types

import torch
from torch.utils import backend_registration

aten = torch.ops.aten
NAME = "simulated"
HOST = torch.device("cpu")

# Besides pointwise operations, these take a CPU tensor with no axes as a number.
TAKE_NUMBERS = {aten.fill_, aten.masked_fill_, aten.index_fill_, aten.floor_divide, aten.where}
# These take their indices from the CPU too.
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}

abilities = types.SimpleNamespace(float64=True)


@contextlib.contextmanager
def without_float64():
    """As Apple's MPS is."""
    abilities.float64 = False
    try:
        yield
    finally:
        abilities.float64 = True


class Resident(torch.Tensor):
    """A tensor on the device. `values_` is the CPU tensor that holds its numbers."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        if values.dtype == torch.float64 and not abilities.float64:
            raise TypeError("this framework has no doubles")
        if values._is_zerotensor():  # forward mode makes these, which have no memory to read
            values = torch.zeros(values.shape, dtype=values.dtype, device=HOST)
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        self = cls._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=DEVICE, **layout
        )
        self.values_ = values.resolve_conj().resolve_neg()
        return self

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return execute(operation, *args, **(kwargs or {}))

    # torch does the following in C++ for a plain tensor, and refuses them to a subclass.

    def tolist(self):
        return self.values_.tolist()

    def __format__(self, spec):
        return format(self.values_, spec)

    def __repr__(self):
        return f"{self.values_!r} on {NAME}"

    def __reduce_ex__(self, protocol):
        return self.values_.clone().__reduce_ex__(protocol)


class Generator(torch.Generator):
    """torch cannot make a generator for a backend written in Python, so CPU ones are marked."""

    residents = {}  # by address, and kept alive so that none is reused

    def __new__(cls, device="cpu"):
        self = super().__new__(cls)
        if torch.device(device).type == NAME:
            cls.residents[self._cdata] = self
        return self


def each(function, value):
    """`value` with the function applied to every tensor in it."""
    if isinstance(value, torch.Tensor):
        return function(value)
    if type(value) in (list, tuple):
        return type(value)([each(function, item) for item in value])
    if type(value) is dict:
        return {key: each(function, item) for key, item in value.items()}
    return value


def may_be_on_host(operation, tensor, args):
    kind = operation.overloadpacket
    if kind is aten.copy_:
        return True
    if kind in INDEXING:
        return tensor is not args[0] and (not tensor.ndim or any(tensor is i for i in args[1]))
    if tensor.ndim or (operation._schema.is_mutable and tensor is args[0]):
        return False
    return torch.Tag.pointwise in operation.tags or kind in TAKE_NUMBERS


def execute(operation, *args, **kwargs):
    """Refuse what CUDA would, and run the rest on the CPU."""
    if operation is aten._copy_from.default:
        return execute(aten.copy_.default, args[1], args[0])
    owners = {}

    def unwrap(tensor):
        if isinstance(tensor, Resident):
            values = tensor.values_
        elif may_be_on_host(operation, tensor, args) or operation is aten._to_copy.default:
            values = tensor
        else:
            raise RuntimeError(f"{operation} got tensors on two devices, {DEVICE} and cpu")
        owners[id(values)] = tensor
        return values

    def wrap(values):
        owner = owners.get(id(values)) if operation._schema.is_mutable else None
        if owner is None:
            return Resident(values)
        if (owner.shape, owner.stride()) != (values.shape, values.stride()):
            owner.data = Resident(values)
        return owner

    generator, target = kwargs.get("generator"), kwargs.get("device") or DEVICE
    if generator is not None and generator._cdata not in Generator.residents:
        raise RuntimeError(f"{operation} on {DEVICE} got a generator of the cpu")
    if "device" in kwargs and target.type == NAME:
        kwargs["device"] = HOST
    result = operation(*each(unwrap, args), **each(unwrap, kwargs))
    return each(wrap, result) if target.type == NAME else result


def load(file, map_location=None, *, _load=torch.load, **options):
    """A `Resident` is stored as a CPU tensor, and comes back when it is asked to."""
    contents = _load(file, map_location=HOST, **options)
    return each(lambda tensor: tensor.to(map_location or HOST), contents)


backend_registration._setup_privateuseone_for_python_backend(NAME)
DEVICE = torch.device(NAME, 0)
# Operations that make a tensor from nothing have no `Resident` to announce them.
_factories = torch.library.Library("_", "IMPL")
_factories.fallback(execute, "PrivateUse1")
# `torch.tensor` moves its data with these, and cannot reach a fallback.
_transfers = torch.library.Library("aten", "IMPL")
for _operation in (aten.empty_strided.default, aten._copy_from.default):
    _transfers.impl(_operation, functools.partial(execute, _operation), "PrivateUse1")
torch.Generator, torch.load = Generator, load
