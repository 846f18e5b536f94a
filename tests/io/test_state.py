import pytest
import torch

from geoinv import InputError
from geoinv.io.atomic import atomic_write
from geoinv.io.results.state import read_state, write_state


def test_nested_state_comes_back_whole(tmp_path):
    shared = torch.arange(6).view(2, 3)
    plain = {3: ("tensor", None, [1.5, float("inf")]), "items": {"tensor": "x"}}
    write_state(tmp_path / "s", "test", 1, {"plain": plain, "a": {1: shared, "1": shared.T}})
    state = read_state(tmp_path / "s", "test", 1)
    assert state["plain"] == plain
    torch.testing.assert_close(state["a"], {1: shared, "1": shared.T})


def test_newer_foreign_and_damaged_files_are_named(tmp_path):
    path = tmp_path / "s"
    write_state(path, "test", 2, {"a": torch.ones(99)})
    with pytest.raises(InputError, match="format version 2"):
        read_state(path, "test", 1)
    with pytest.raises(InputError, match="not a geoinv generator"):
        read_state(path, "generator", 2)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match="damaged"):
        read_state(path, "test", 2)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "f"
    path.write_text("old")
    with pytest.raises(OSError, match="full"), atomic_write(path) as scratch:
        scratch.write_text("half")
        raise OSError("disk full")
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("f", "old")]


@pytest.mark.parametrize("kind", [torch.bool, torch.int16, torch.bfloat16, torch.float64])
def test_the_library_reads_any_view_as_it_was_written(tmp_path, kind):
    whole = (torch.arange(24).view(2, 3, 4) % 5).to(kind)
    views = [whole, whole[1], whole[..., 1], whole.mT, whole[:0], whole[0, 0, 1], whole[1:, 2, 3]]
    views += [whole[:1].expand(3, 3, 4), torch.ones(3, dtype=torch.uint8), torch.rand(2)]
    write_state(tmp_path / "state", "checkpoint", 1, {"views": views})
    found = read_state(tmp_path / "state", "checkpoint", 1)["views"]
    torch.testing.assert_close(found, views, rtol=0, atol=0)
