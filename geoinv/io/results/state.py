"""Storage of checkpoints and other nested state in one safetensors file.

A state is a dictionary of tensors and JSON values, nested in dictionaries, lists and tuples. The
tensors are stored as the file's arrays, and the nesting as JSON in its metadata. Nothing is ever
pickled, so reading a file cannot run code.

The metadata also holds a checksum, since the format itself notices only a broken header or a wrong
length. Files of earlier releases have none.
"""

import hashlib
import json
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from geoinv.core.exceptions import GeoinvWarning, InputError
from geoinv.io.atomic import atomic_write

CHECKPOINT = "checkpoint.safetensors"
_CHECKSUM = "sha256"  # Its key in the metadata.
# A file without a checksum is suspect if it ends in zeros for this share of its length, and for at
# least a disk's block. A crash or a broken-off copy leaves such a file.
_SUSPECT_SHARE_OF_ZEROS = 0.25
_BLOCK_BYTES = 4096
_SAFETENSORS_DTYPES = {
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


def check_format_version(path: Path, version: Any, newest: int) -> None:
    """Raise InputError unless a file's format version is one of 1 to `newest`."""
    if str(version) not in map(str, range(1, newest + 1)):
        raise InputError(
            f"{path} has format version {version}, and this geoinv reads up to {newest}. "
            "Upgrade geoinv."
        )


def check_identity(what: str, stored: Mapping[str, Any], current: Mapping[str, Any]) -> None:
    """Raise InputError if a stored run was made with other inputs than the current ones.

    An identity maps the name of each input or setting to its value or hash. `what` names the
    stored run at the start of the message.
    """
    # Settings that a later release adds are absent from what is stored, and no mismatch.
    changed = [key for key, value in stored.items() if current.get(key) != value]
    if changed:
        raise InputError(
            f"{what} was made with a different {', '.join(changed)}. "
            "Restore the inputs, or start again in another folder."
        )


def _raw_bytes(tensor: Tensor) -> memoryview:
    """Return a tensor's values as the file stores them."""
    flat = tensor.cpu().contiguous().flatten()
    # A view as bytes needs a stride of 1, which a tensor of one element may lack.
    return flat.as_strided(flat.shape, [1]).view(torch.uint8).numpy().data


def _checksum(metadata: Mapping[str, str], tensors: Iterable[tuple[str, Tensor]]) -> str:
    """Return the SHA-256 checksum of the metadata and the named tensors, in whatever order."""
    entries = sorted((key, text) for key, text in metadata.items() if key != _CHECKSUM)
    arrays = sorted(
        (
            name,
            _SAFETENSORS_DTYPES[tensor.dtype],
            [*tensor.shape],
            hashlib.sha256(_raw_bytes(tensor)).hexdigest(),
        )
        for name, tensor in tensors
    )
    return hashlib.sha256(json.dumps([entries, arrays]).encode()).hexdigest()


def _ends_in_zeros(path: Path) -> bool:
    """Return whether so much of a file's end is zero that it was probably never written."""
    size = path.stat().st_size
    tail_length = max(_BLOCK_BYTES, int(_SUSPECT_SHARE_OF_ZEROS * size))
    with path.open("rb") as file:
        file.seek(max(0, size - tail_length))
        while block := file.read(_BLOCK_BYTES):
            if any(block):
                return False
    return True


def _check_intact(path: Path, file: Any) -> None:
    """Refuse an open safetensors file whose content differs from what its checksum was made of."""
    metadata = file.metadata() or {}
    if _CHECKSUM in metadata:
        names = file.keys()
        tensors = ((name, file.get_tensor(name)) for name in names)
        if _checksum(metadata, tensors) != metadata[_CHECKSUM]:
            raise InputError(
                f"{path} is damaged: its content does not match its checksum. Restore it from a "
                "copy, or start again."
            )
    elif _ends_in_zeros(path):
        # Zeros may be true values, so this cannot be a refusal.
        warnings.warn(
            f"{path} may be damaged: it ends in a long run of zeros, and the release that wrote it "
            "stored no checksum. After a crash or a broken-off copy, restore it or start again.",
            GeoinvWarning,
            stacklevel=3,
        )


def _write_safetensors(
    path: Path, tensors: Mapping[str, Tensor], metadata: Mapping[str, str]
) -> None:
    """Write a safetensors file one tensor at a time.

    The library's writer would hold three copies of the state in memory. The format is the length
    of a JSON header in 8 bytes, that header, and the tensors' bytes.
    """
    # With the widest types first and the header padded to 8 bytes, every tensor is aligned.
    widest_first = sorted(tensors.items(), key=lambda item: -item[1].element_size())
    header: dict[str, Any] = {"__metadata__": metadata}
    offset = 0
    for name, tensor in widest_first:
        header[name] = {
            "dtype": _SAFETENSORS_DTYPES[tensor.dtype],
            "shape": [*tensor.shape],
            "data_offsets": [offset, offset + tensor.nbytes],
        }
        offset += tensor.nbytes
    header_bytes = json.dumps(header).encode()
    header_bytes += b" " * (-len(header_bytes) % 8)
    with path.open("wb") as file:
        file.write(len(header_bytes).to_bytes(8, "little") + header_bytes)
        for _, tensor in widest_first:
            file.write(_raw_bytes(tensor))


def write_state(path: Path, kind: str, version: int, state: Mapping[str, Any]) -> None:
    """Write a nested state atomically.

    `kind`, such as "checkpoint", and the format's `version` are stored for `read_state` to check.
    """
    tensors: dict[str, Tensor] = {}

    def pack(value: Any, name: str) -> Any:
        """Return the value as JSON data, moving its tensors into `tensors` under unique names."""
        if isinstance(value, Tensor):
            while name in tensors:
                name += "'"
            tensors[name] = value.detach()
            return {"tensor": name}
        if isinstance(value, Mapping):
            # As pairs, because a JSON object would turn every key into a string.
            return {"items": [[key, pack(item, f"{name}/{key}")] for key, item in value.items()]}
        if isinstance(value, list | tuple):
            items = [pack(item, f"{name}/{index}") for index, item in enumerate(value)]
            return {"tuple": items} if isinstance(value, tuple) else items
        return value

    layout = json.dumps(pack(state, ""))
    metadata = {"kind": kind, "format_version": str(version), "layout": layout}
    metadata[_CHECKSUM] = _checksum(metadata, tensors.items())
    with atomic_write(path) as scratch:
        _write_safetensors(scratch, tensors, metadata)


def read_state(
    path: Path, kind: str, newest: int, device: torch.device | str = "cpu"
) -> dict[str, Any]:
    """Read what `write_state` wrote, with its tensors on `device`.

    The file must be intact and of this `kind`, and its format version at most `newest`.
    """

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
            _check_intact(path, file)
            metadata = file.metadata() or {}
            if metadata.get("kind") != kind:
                raise InputError(f"{path} is not a geoinv {kind}.")
            check_format_version(path, metadata.get("format_version"), newest)
            return unpack(json.loads(metadata["layout"]))
    except (SafetensorError, OSError, KeyError, json.JSONDecodeError) as error:
        raise InputError(f"{path} is damaged, or is not a geoinv {kind}: {error}") from None
