from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

import numpy as np
import pytest

from geoinv.core.exceptions import InputError
from geoinv.core.settings import Key, checked, keys_of


@checked
@dataclass(frozen=True)
class Smoother:
    members: Annotated[int, Key("Size.", least=2)] = 8
    radius: Annotated[float | tuple[float, float, float] | None, Key("Reach.", "m", above=0)] = None
    share: Annotated[float, Key("Share.", least=0, most=1)] = 0.5
    kind: Annotated[Literal["near", "far"], Key("Kind.")] = "near"
    guard: Annotated[bool, Key("Guard.")] = True
    source: Annotated[Any, Key("Source.", written=float | str)] = 1.0
    other: Any = None


@pytest.mark.parametrize(
    ("name", "value", "wanted"),
    [
        ("members", 1, "a whole number of at least 2"),
        ("members", 2.5, "a whole number of at least 2"),
        ("members", None, "a whole number of at least 2"),
        ("radius", [1, 0, 1], "a positive number, or a list of 3 positive numbers, or null"),
        ("radius", float("inf"), "a positive number, or a list of 3 positive numbers, or null"),
        ("share", True, "a number between 0 and 1"),
        ("share", float("nan"), "a number between 0 and 1"),
        ("kind", "close", "one of near, far"),
        ("guard", 1, "true or false"),
    ],
)
def test_a_mistake_names_the_key_and_what_would_be_right(name, value, wanted):
    with pytest.raises(InputError) as error:
        replace(Smoother(), **{name: value})
    assert str(error.value) == f"{name} must be {wanted}, not {value!r}."


def test_quoted_numbers_become_numbers_and_other_values_stay_as_they_are():
    assert Smoother("12", ["1e1", 2, 3], "0.25") == Smoother(12, (10.0, 2, 3), 0.25)
    radius, source = np.array([1.0, 2.0, 3.0]), np.zeros(4)
    kept = Smoother(np.int64(3), radius, 1, source=source)
    assert kept.radius is radius and kept.source is source and type(kept.share) is int
    assert list(keys_of(Smoother)) == ["members", "radius", "share", "kind", "guard", "source"]
