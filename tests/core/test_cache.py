import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from support import smooth, three_facies

import geoinv
from geoinv.case.config import load_config
from geoinv.priors.direct_sampling import proportions
from geoinv.runtime import cache


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("GEOINV_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_an_entry_serves_only_its_own_ingredients_and_version(monkeypatch):
    long, value = np.zeros(5000), {0: (0.1, b"\0"), "a": [None]}
    assert cache.cached_result([long, 1], lambda: value) == value
    assert cache.cached_result([long.copy(), 1], list) == value
    changed = np.where(np.arange(5000) == 2500, 1.0, 0.0)
    for other in ([changed, 1], [long.reshape(2, -1), 1], [long.astype(int), 1], [long, "1"]):
        assert cache.cached_result(other, list) == []
    monkeypatch.setattr(cache, "source_digest", lambda: b"next")
    assert cache.cached_result([long, 1], list) == []


@pytest.mark.parametrize("old, new", [(b"[12]", b"[13]"), (b"12]", b""), (b"\n", b"\xff")])
def test_a_damaged_entry_is_found_again(folder, old, new):
    cache.cached_result(["a"], lambda: [12])
    (entry,) = folder.iterdir()
    entry.write_bytes(entry.read_bytes().replace(old, new))
    assert cache.cached_result(["a"], lambda: [14]) == cache.cached_result(["a"], list) == [14]


def test_a_cache_may_be_off_or_unwritable_and_keeps_its_size(folder, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_ENTRIES", 10)
    folder.mkdir()
    (folder / "mine.txt").touch()
    for number in range(30):
        cache.cached_result([number], list)
    assert 8 < len(list(folder.iterdir())) <= 11 and (folder / "mine.txt").exists()
    for place in ("", folder / "mine.txt" / "below"):
        monkeypatch.setenv("GEOINV_CACHE_DIR", str(place))
        assert [cache.cached_result(["a"], lambda k=k: k) for k in (1, 2)] == [1, 2]


def test_direct_sampling_keeps_its_pilot_under_all_that_bears_on_it(monkeypatch):
    searches, search = [], proportions._best_penalty
    monkeypatch.setattr(proportions, "_PILOT_CELLS", 500)
    monkeypatch.setattr(proportions, "_best_penalty", lambda *a: searches.append(1) or search(*a))
    image, known = {"a": three_facies((1, 40, 40)), "b": smooth((1, 40, 40))}, smooth((1, 10, 12))
    usual = {"training_image": image, "grid": geoinv.Grid(12, 10), "auxiliary": {"b": known}}
    usual |= {"proportions": {7: 0.6, 2: 0.2, 40: 0.2}, "device": "cpu"}
    first, again = (geoinv.DirectSampling(**usual).sample(geoinv.member_keys(0, 4)) for _ in "ab")
    assert len(searches) == 1 and torch.equal(first, again)
    changes = {
        "training_image": image | {"a": image["a"][:, ::-1]},
        "auxiliary": {"b": -known},
        "mask": np.tri(10, 12, 8),
        "variables": {"b": geoinv.Variable(weight=2)},
        "neighbours": 20,
        "radius": 3,
        "threshold": 0.1,
        "passes": 2,
        "proportions": "image",
    }
    for name, value in changes.items():
        geoinv.DirectSampling(**usual | {name: value})
    assert len(searches) == 1 + len(changes)


def test_settings_follow_an_edited_case_and_the_environment(tmp_path, monkeypatch):
    for seed in (1, 2):
        monkeypatch.setenv("COUNT", str(seed))
        (tmp_path / "case.yaml").write_text(f"seed: {seed}")
        assert load_config("simulate", [f"case={tmp_path}"])["seed"] == seed
        assert load_config("simulate", ["members=${oc.env:COUNT}"])["members"] == str(seed)


@pytest.mark.parametrize("given, expected", [(None, "PASSIVE"), ("ACTIVE", "ACTIVE")])
def test_idle_threads_sleep_unless_the_user_says_otherwise(given, expected):
    variables = {name: value for name, value in os.environ.items() if name != "OMP_WAIT_POLICY"}
    variables |= {"OMP_WAIT_POLICY": given} if given else {}
    code = "import geoinv, os, sys; print(os.environ['OMP_WAIT_POLICY'], 'torch' in sys.modules)"
    said = subprocess.check_output([sys.executable, "-c", code], env=variables, text=True)
    assert said.split() == [expected, "False"]
