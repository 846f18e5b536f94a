import os
from pathlib import Path

import pytest
import torch

import geoinv


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    return torch.device(request.param)


@pytest.fixture(params=["auto", "torch"])
def backend(request):
    return request.param


@pytest.fixture(scope="session")
def reference():
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("GEOINV_REFERENCE_DATA", default))
    if not folder.is_dir():
        pytest.skip("no reference data; set GEOINV_REFERENCE_DATA to its folder")
    return folder


@pytest.fixture(scope="session")
def channels():
    return geoinv.training_image(shape=(1, 400, 400))


@pytest.fixture
def one_thread():
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)
