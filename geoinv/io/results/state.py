"""Nested tensors and plain values in one safetensors file. Nothing is ever pickled."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.io.atomic import replacing

CHECKPOINT = "checkpoint.safetensors"
_TYPES = {
    torch.bool: "BOOL",
    torch.uint8: "U8",
    torch.int8: "I8",
    torch.int16: "I16",
    torch.int32: "I32",
    torch.int64: "I64",
    torch.float16: "F16",
    torch.bfloat16: "BF16",
    torch.float32: "F32",
    torch.float64: "F64",
    torch.complex64: "C64",
}


def check_format_version(path: Path, found: Any, newest: int) -> None:
    if str(found) not in map(str, range(1, newest + 1)):
        raise InputError(
            f"{path} has format version {found}, and this geoinv reads up to {newest}. "
            "Upgrade geoinv."
        )


def check_identity(what: str, stored: Mapping[str, Any], current: Mapping[str, Any]) -> None:
    # Settings that a later release adds are absent from what is stored, and no mismatch.
    if changed := [key for key, value in stored.items() if current.get(key) != value]:
        raise InputError(
            f"{what} was made with a different {', '.join(changed)}. "
            "Restore the inputs, or start again in another folder."
        )


def _stream(path: Path, tensors: Mapping[str, Tensor], metadata: Mapping[str, str]) -> None:
    """The library's writer holds three copies of the state. The widest types go first, aligned."""
    ordered = sorted(tensors.items(), key=lambda item: -item[1].element_size())
    header, end = dict[str, Any](__metadata__=metadata), 0
    for name, own in ordered:
        span = [end, end := end + own.nbytes]
        header[name] = {"dtype": _TYPES[own.dtype], "shape": [*own.shape], "data_offsets": span}
    text = json.dumps(header).encode()
    text += b" " * (-len(text) % 8)
    with path.open("wb") as file:
        file.write(len(text).to_bytes(8, "little") + text)
        for _, own in ordered:
            flat = own.cpu().contiguous().flatten()
            file.write(flat.as_strided(flat.shape, [1]).view(torch.uint8).numpy().data)


def write_state(path: Path, kind: str, version: int, state: Mapping[str, Any]) -> None:
    tensors: dict[str, Tensor] = {}

    def pack(value: Any, name: str) -> Any:
        if isinstance(value, Tensor):
            while name in tensors:
                name += "'"
            tensors[name] = value.detach()
            return {"tensor": name}
        if isinstance(value, Mapping):
            return {"items": [[key, pack(item, f"{name}/{key}")] for key, item in value.items()]}
        if isinstance(value, list | tuple):
            items = [pack(item, f"{name}/{k}") for k, item in enumerate(value)]
            return {"tuple": items} if isinstance(value, tuple) else items
        return value

    layout = json.dumps(pack(state, ""))
    with replacing(path) as scratch:
        metadata = {"kind": kind, "format_version": str(version), "layout": layout}
        _stream(scratch, tensors, metadata)


def read_state(
    path: Path, kind: str, newest: int, device: torch.device | str = "cpu"
) -> dict[str, Any]:
    def unpack(value: Any) -> Any:
        if isinstance(value, list):
            return [unpack(item) for item in value]
        if not isinstance(value, dict):
            return value
        if "tensor" in value:
            return file.get_tensor(value["tensor"]).to(device, copy=True)
        if "tuple" in value:
            return tuple(unpack(value["tuple"]))
        return {key: unpack(item) for key, item in value["items"]}

    if not path.is_file():
        raise InputError(f"There is no {kind} at {path}. Check the path.")
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            if metadata.get("kind") != kind:
                raise InputError(f"{path} is not a geoinv {kind}.")
            check_format_version(path, metadata.get("format_version"), newest)
            return unpack(json.loads(metadata["layout"]))
    except (SafetensorError, OSError, KeyError, json.JSONDecodeError) as error:
        raise InputError(f"{path} is damaged, or is not a geoinv {kind}: {error}") from None
