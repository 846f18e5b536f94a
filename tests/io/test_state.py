import itertools
import warnings
from contextlib import suppress
from pathlib import Path

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import save_file

from geoinv import GeoinvWarning, InputError
from geoinv.io.atomic import atomic_write, delete_file, write_text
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


def test_no_changed_byte_gives_another_state(tmp_path):
    path = tmp_path / "s"
    state = {"latent": torch.rand(2, 3), "codes": torch.arange(3, dtype=torch.int32), "step": 17}
    write_state(path, "checkpoint", 1, state)
    intact = path.read_bytes()
    for position in range(len(intact)):
        damaged = bytearray(intact)
        damaged[position] ^= 1
        path.write_bytes(damaged)
        with suppress(InputError):
            torch.testing.assert_close(read_state(path, "checkpoint", 1), state, rtol=0, atol=0)


def test_a_zeroed_half_is_refused_or_without_a_checksum_doubted(tmp_path):
    def zero_second_half():
        content = path.read_bytes()
        path.write_bytes(content[: len(content) // 2].ljust(len(content), b"\0"))

    path, latent = tmp_path / "s", torch.rand(5000)
    write_state(path, "checkpoint", 1, {"latent": latent})
    with safe_open(path, "pt") as file:
        metadata = {key: text for key, text in file.metadata().items() if key != "sha256"}
    zero_second_half()
    with pytest.raises(InputError, match="does not match its checksum"):
        read_state(path, "checkpoint", 1)

    save_file({"/latent": latent}, path, metadata)
    with warnings.catch_warnings(action="error"):
        assert read_state(path, "checkpoint", 1)["latent"].equal(latent)
    zero_second_half()
    with pytest.warns(GeoinvWarning, match="may be damaged"):
        read_state(path, "checkpoint", 1)


@pytest.mark.parametrize("refusals", [3, 99])
def test_a_file_that_a_virus_scanner_holds_is_waited_for(tmp_path, monkeypatch, refusals):
    def held(action):
        attempts = itertools.count()

        def attempt(*arguments, **options):
            if next(attempts) < refusals:
                raise PermissionError(13, "The file is being used by another process")
            return action(*arguments, **options)

        return attempt

    path = tmp_path / "f"
    path.write_text("old")
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    monkeypatch.setattr(Path, "replace", held(Path.replace))
    if refusals == 99:
        with pytest.raises(PermissionError):
            write_text(path, "new")
        assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("f", "old")]
    else:
        write_text(path, "new")
        assert path.read_text() == "new"
        monkeypatch.setattr(Path, "unlink", held(Path.unlink))
        delete_file(path)
        assert not path.exists()
