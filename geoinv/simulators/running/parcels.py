"""Objects packed for a worker that is trusted. A parcel is only ever sent, and never stored."""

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

_LARGE = 2**16


class Parcel(NamedTuple):
    """The large arrays stand apart as `blocks`, so that one which recurs need travel only once."""

    rest: bytes
    blocks: Sequence[bytes]


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _uploaded(content: np.ndarray, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.from_numpy(content).to(device, copy=True).view(dtype)


def _view(memory: Tensor, layout: tuple[Any, ...], requires_grad: bool) -> Tensor:
    return memory.as_strided(*layout).detach().requires_grad_(requires_grad)


class _Memory:
    """All that a tensor and its views lie in."""

    def __init__(self, tensor: Tensor) -> None:
        count = tensor.untyped_storage().nbytes() // tensor.element_size()
        self._whole = tensor.as_strided((count,), (1,), 0)

    def __reduce__(self) -> tuple[Any, ...]:
        whole = self._whole
        return _uploaded, (whole.view(torch.uint8).cpu().numpy(), whole.dtype, whole.device)


class _Packer(cloudpickle.Pickler):
    """Tensors keep their strides, since rounding depends on them."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._memories: dict[Any, _Memory] = {}

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type(threading.Lock())):
            return threading.Lock, ()
        if type(value) is not Tensor or value.layout != torch.strided:
            return super().reducer_override(value)
        if not value.numel():
            return partial(torch.empty, value.shape, dtype=value.dtype, device=value.device), ()
        own = value.detach().resolve_conj().resolve_neg()
        if 2 * own.nbytes <= own.untyped_storage().nbytes() > _LARGE:
            own = own.clone()  # A few members need not bring all the others.
        place = own.device, own.untyped_storage().data_ptr(), own.dtype
        layout = tuple(own.shape), own.stride(), own.storage_offset()
        return _view, (self._memories.setdefault(place, _Memory(own)), layout, value.requires_grad)


def packed(value: Any) -> Parcel:
    file, blocks = io.BytesIO(), []

    def stays_inside(buffer: pickle.PickleBuffer) -> bool:
        if buffer.raw().nbytes < _LARGE:
            return True
        blocks.append(bytes(buffer.raw()))
        return False

    _Packer(file, protocol=5, buffer_callback=stays_inside).dump(value)
    return Parcel(file.getvalue(), blocks)


def unpacked(parcel: Parcel) -> Any:
    return pickle.loads(parcel.rest, buffers=map(bytearray, parcel.blocks))
