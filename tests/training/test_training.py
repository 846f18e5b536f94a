import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage

import geoinv
from geoinv import GAN, Grid, InputError, TrainingSettings, member_keys, read_generator, train
from geoinv.analysis.geology import variogram
from geoinv.case.config import load_config
from geoinv.io.results.state import read_state
from geoinv.priors.gan.networks import Critic, Generator
from geoinv.training.fit import Training
from geoinv.training.settings import plan
from geoinv.training.wgan import WassersteinGAN

TINY = TrainingSettings(steps=6, check_every=3, width=4, batch=4, crop=16)


def smooth(*shape):
    return ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 2)


IMAGE = smooth(1, 48, 48) > 0


def weights(folder):
    return read_state(folder / "checkpoint.safetensors", "training checkpoint", 1)["state_dict"]


def test_the_paper_preset_has_the_layers_of_tables_1_and_2(channels):
    settings = TrainingSettings(**load_config("train", ["trainer=paper"])["trainer"])
    architecture = plan(channels.astype(float), settings)[1]
    with torch.device("meta"):
        values, shapes = torch.empty(2, 50, 1, 1), []
        for layer in [*Generator(architecture).layers, *Critic(architecture).layers]:
            values = layer(values)
            shapes += [values.shape[1:3]] * ("Conv" in type(layer).__name__)
    hidden = [(1024, 4), (512, 8), (256, 16), (128, 32), (64, 64)]
    assert shapes == [*hidden, (1, 128), *reversed(hidden), (1, 1)]


@pytest.mark.parametrize(
    ("image", "grid", "changes"),
    [
        (3 + 2 * np.digitize(smooth(1, 48, 48), [-0.05, 0.05]), Grid(50, 21), {}),
        (smooth(40, 1, 48), Grid(30, 1, 9), {"precision": "bf16-mixed"}),
        (smooth(16, 24, 24) > 0, Grid(20, 9, 5), {"crop": 8}),
        (IMAGE, Grid(16, 12), {"spatial": False, "softness": 0, "critic_steps": 2}),
    ],
    ids=["three facies", "continuous section", "3-D", "vector latent"],
)
def test_every_kind_of_image_trains_and_samples(tmp_path, image, grid, changes):
    generator = read_generator(train(image, tmp_path, replace(TINY, **changes), image_name="mine"))
    prior = GAN(generator, grid)
    fields = prior.sample(member_keys(0, 3)).cpu().numpy()
    assert fields.shape == (3, *grid.shape)
    if image.dtype == float:
        assert image.min() <= fields.min() < fields.max() <= image.max()
    else:
        assert np.isin(fields, image).all()
    checks = json.loads((tmp_path / "history.json").read_text())["checks"]
    card = json.loads((tmp_path / "generator.json").read_text())
    assert card["statistics"]["distance"] == min(check["distance"] for check in checks)
    assert (card["format_version"], card["training_image"]["name"]) == (1, "mine")
    assert len(list((tmp_path / "samples").glob("*.png"))) == len(checks) == 2
    if not changes.get("spatial", True):
        with pytest.raises(InputError, match="at most 16 cells"):
            GAN(generator, Grid(17, 4))


@pytest.mark.slow
def test_training_learns_the_direction_of_layers(tmp_path):
    image = np.tile(smooth(1, 200, 1) > 0, (1, 1, 64))
    settings = replace(TINY, steps=300, check_every=300, width=8, batch=8, softness=4, crop=24)
    settings = replace(settings, generator_rate=3e-3, critic_rate=5e-3, averaging=20)
    prior = GAN(read_generator(train(image, tmp_path, settings)), Grid(32, 32))
    fields = prior.sample(member_keys(0, 32))
    across, along = (variogram(fields.cpu().numpy(), axis, [6]).mean() for axis in (1, 2))
    assert across > 2 * along > 0


def breaking_at(monkeypatch, step, damage):
    original = WassersteinGAN.training_step

    def training_step(module, batch):
        if module.steps_done == step:
            damage(module)
        original(module, batch)

    monkeypatch.setattr(WassersteinGAN, "training_step", training_step)


@pytest.mark.parametrize("interruption", [MemoryError, KeyboardInterrupt])
@pytest.mark.slow
def test_resumed_training_equals_unbroken_training(tmp_path, monkeypatch, interruption):
    def crash(_module):
        raise interruption

    settings = replace(TINY, steps=8)
    train(IMAGE, tmp_path / "whole", settings)
    with monkeypatch.context() as patch, pytest.raises(interruption):
        breaking_at(patch, 4, crash)
        train(IMAGE, tmp_path / "broken", settings)
    with pytest.raises(InputError, match="different"):
        train(~IMAGE, tmp_path / "broken", settings, resume=True)
    breaking_at(monkeypatch, 0, crash)
    for _ in range(2):
        train(IMAGE, tmp_path / "broken", settings, resume=True)
        torch.testing.assert_close(
            *(weights(tmp_path / n) for n in ("whole", "broken")), rtol=0, atol=0
        )


def test_a_training_from_before_small_crops_resumes_with_its_own_networks(tmp_path, monkeypatch):
    def crash(_module):
        raise KeyboardInterrupt

    image, settings = smooth(1, 112, 112), replace(TINY, steps=4, check_every=2, crop=None)
    assert [plan(image, settings, small)[2] for small in (False, True)] == [80, 48]
    build, first = Training._build, {"callbacks": {"Monitor": {"card": {}}}}
    with monkeypatch.context() as patch:
        patch.setattr(Training, "_build", lambda own, _: build(own, first))
        train(image, tmp_path / "whole", settings)
        breaking_at(patch, 3, crash)
        with pytest.raises(KeyboardInterrupt):
            train(image, tmp_path / "broken", settings)
    train(image, tmp_path / "broken", settings, resume=True)
    torch.testing.assert_close(*(weights(tmp_path / n) for n in ("whole", "broken")))


def test_divergence_is_named_and_keeps_the_last_good_weights(tmp_path, monkeypatch):
    breaking_at(monkeypatch, 4, lambda module: module.image.fill_(torch.nan))
    with pytest.raises(geoinv.RunError, match="diverged"):
        train(IMAGE, tmp_path, TINY)
    generator = read_generator(tmp_path)
    assert generator["card"]["statistics"]["step"] == 3
    for values in (*generator["weights"].values(), *weights(tmp_path).values()):
        assert values.isfinite().all()


def test_a_warm_start_begins_from_the_earlier_weights(tmp_path):
    train(IMAGE, tmp_path / "a", TINY)
    frozen = replace(TINY, steps=1, critic_rate=1e-12)
    train(~IMAGE, tmp_path / "b", frozen, seed=5, warm_start=tmp_path / "a")
    torch.testing.assert_close(*(weights(tmp_path / n)["critic.layers.0.weight"] for n in "ab"))
    with pytest.raises(InputError, match="differ"):
        train(IMAGE, tmp_path / "c", replace(TINY, width=8), warm_start=tmp_path / "a")


def test_two_processes_share_their_gradients_even_in_a_slurm_job(tmp_path, monkeypatch):
    """Each check also stops the run if the processes' weights have drifted apart."""
    for name, value in {"NTASKS": "1", "NTASKS_PER_NODE": "1", "JOB_NAME": "training"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    train(IMAGE, tmp_path / "one", TINY, device="cpu")
    train(IMAGE, tmp_path / "two", replace(TINY, processes=2), device="cpu", progress=True)
    one, two = (weights(tmp_path / name)["critic.layers.0.weight"] for name in ("one", "two"))
    assert 1e-4 < (one - two).abs().max() < 0.1
    assert len(json.loads((tmp_path / "two" / "history.json").read_text())["checks"]) == 2


def test_an_image_smaller_than_the_crop_is_refused_before_any_output(tmp_path):
    with pytest.raises(InputError, match="48 cells along y, fewer than the crop of 64"):
        train(IMAGE, tmp_path / "out", replace(TINY, crop=64))
    assert not (tmp_path / "out").exists()
