from functools import cache

import pytest
import torch

from geoinv import GeoinvWarning, InputError
from geoinv.runtime import devices


def test_a_card_without_kernels_is_passed_over_by_auto_and_refused_by_name(monkeypatch):
    def no_kernel(*_, **__):
        raise RuntimeError("CUDA error: no kernel image is available\nCompile with more checks.")

    for name in ("_gpu_fault", "_warn_of_fallback"):
        monkeypatch.setattr(devices, name, cache(getattr(devices, name).__wrapped__))
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch, "ones", no_kernel)
    with pytest.warns(GeoinvWarning, match=r"is available\), so the CPU is used") as said:
        assert {devices.resolve_device("auto").type for _ in range(2)} == {"cpu"}
    assert len(said) == 1
    with pytest.raises(InputError, match="device=cuda:0 cannot run PyTorch .*no kernel image"):
        devices.resolve_device("cuda:0")
