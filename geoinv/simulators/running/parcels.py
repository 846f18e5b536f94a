"""Pickle Python objects, with their tensors, to send them to and from a cluster's workers.

The pickled form is called a parcel. Unpickling can run any code, so a parcel is only ever sent
between processes that trust each other, and is never stored. Tensors arrive with the strides and
the shared memory that they had, so that a worker's results match local ones to the last bit.
"""

import hashlib
import io
import pickle
import threading
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import torch
from torch import Tensor

# An array of about this size or more counts as large.
_LARGE_BYTES = 2**16


class Parcel(NamedTuple):
    """A pickled object, with its large arrays apart so that one which recurs need travel only once.

    Attributes:
        rest: the pickle of everything but the large arrays.
        blocks: the bytes of each large array.
    """

    rest: bytes
    blocks: Sequence[bytes]


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _rebuild_storage(content: np.ndarray, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return a flat tensor on the device, from its bytes as a uint8 array."""
    return torch.from_numpy(content).to(device, copy=True).view(dtype)


def _rebuild_tensor(storage: Tensor, layout: tuple[Any, ...], requires_grad: bool) -> Tensor:
    """Return the view of a flat tensor that has the `layout`: a shape, strides and an offset."""
    return storage.as_strided(*layout).detach().requires_grad_(requires_grad)


class _SharedStorage:
    """The whole block of memory in which a tensor and its views lie. It unpickles as a tensor."""

    def __init__(self, tensor: Tensor) -> None:
        element_count = tensor.untyped_storage().nbytes() // tensor.element_size()
        self._flat = tensor.as_strided((element_count,), (1,), 0)

    def __reduce__(self) -> tuple[Any, ...]:
        flat = self._flat
        return _rebuild_storage, (flat.view(torch.uint8).cpu().numpy(), flat.dtype, flat.device)


class _TensorPickler(cloudpickle.Pickler):
    """A pickler under which tensors keep their strides, since rounding depends on them."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        # Views of the same memory get the same object, which pickle then writes only once.
        self._storages: dict[Any, _SharedStorage] = {}

    def reducer_override(self, value: Any) -> Any:
        """Return the function and arguments that rebuild a lock or a dense tensor."""
        if isinstance(value, type(threading.Lock())):
            return threading.Lock, ()  # A lock cannot be pickled, so the copy gets a new one.
        if type(value) is not Tensor or value.layout != torch.strided:
            return super().reducer_override(value)
        if not value.numel():
            return partial(torch.empty, value.shape, dtype=value.dtype, device=value.device), ()
        tensor = value.detach().resolve_conj().resolve_neg()
        storage_bytes = tensor.untyped_storage().nbytes()
        if storage_bytes > _LARGE_BYTES and 2 * tensor.nbytes <= storage_bytes:
            tensor = tensor.clone()  # A few members of an ensemble need not bring all the others.
        key = tensor.device, tensor.untyped_storage().data_ptr(), tensor.dtype
        layout = tuple(tensor.shape), tensor.stride(), tensor.storage_offset()
        storage = self._storages.setdefault(key, _SharedStorage(tensor))
        return _rebuild_tensor, (storage, layout, value.requires_grad)


def packed(value: Any) -> Parcel:
    """Pickle an object into a parcel."""
    file = io.BytesIO()
    blocks = []

    def stays_in_pickle(buffer: pickle.PickleBuffer) -> bool:
        if buffer.raw().nbytes < _LARGE_BYTES:
            return True
        blocks.append(bytes(buffer.raw()))
        return False

    _TensorPickler(file, protocol=5, buffer_callback=stays_in_pickle).dump(value)
    return Parcel(file.getvalue(), blocks)


def unpacked(parcel: Parcel) -> Any:
    """Rebuild the object in a parcel. Its large arrays are copied, so that they are writable."""
    return pickle.loads(parcel.rest, buffers=map(bytearray, parcel.blocks))
