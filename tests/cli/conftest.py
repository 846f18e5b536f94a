import numpy as np
import pytest
from support import HEADS_TABLE


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch, channels):
    monkeypatch.chdir(tmp_path)
    np.save("image.npy", channels[:, ::2, ::2])
    np.save("across.npy", channels[0, ::2, ::2].T)
    np.save("tiny.npy", np.eye(6))
    np.save("three.npy", np.arange(32 * 32).reshape(1, 1, 32, 32) % 3)
    (tmp_path / "heads.csv").write_text(HEADS_TABLE)
    (tmp_path / "far.csv").write_text(HEADS_TABLE.replace("357.5", "9357.5"))
    (tmp_path / "junk.png").write_text("not a picture")
