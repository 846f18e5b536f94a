import numpy as np
from support import smooth

import geoinv
from geoinv.analysis.geology import windows
from geoinv.analysis.likeness import likeness, likeness_verdict
from geoinv.roles.prior import Reference

NAMES, SHAPE = {0: "silt", 1: "gravel"}, (1, 64, 64)
IMAGE, OTHER = (
    geoinv.training_image(shape=(1, 400, 400), seed=seed).astype(np.float32) for seed in (0, 1)
)


def judged(fields, image=IMAGE, names=NAMES):
    own = likeness(fields, Reference(image, False), names)
    verdict = likeness_verdict(own)
    return own, verdict[0][0], " ".join(sentence for _, sentence in verdict)


def test_the_same_geology_passes_and_only_copies_count_as_copied():
    own, grade, _ = judged(windows(OTHER, SHAPE, 64))
    assert grade == "good"
    assert own.copied < 0.5  # Some patches of a plain channel match by chance.
    assert judged(windows(IMAGE, SHAPE, 32, 5))[0].copied == 1


def test_broken_channels_fail_though_their_share_is_right():
    fields = windows(OTHER, SHAPE, 64).copy()
    fields[..., 8::16] = 0
    _, grade, text = judged(fields)
    assert grade == "poor"
    assert "gravel is less connected along x" in text


def test_a_narrow_histogram_fails():
    image, other = smooth((1, 200, 200)), smooth((1, 200, 200), 1)
    assert judged(windows(other, SHAPE, 32), image, {})[1] != "poor"
    assert judged(0.72 * windows(other, SHAPE, 32), image, {})[1] == "poor"
