"""From the values of a field to hydraulic properties. Any consistent units will do."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple

import torch
from torch import Tensor

from geoinv.core.exceptions import InputError, positive, whole_number
from geoinv.core.settings import Key, Unstated, checked
from geoinv.roles.model import Adopted, Parameterised
from geoinv.roles.parameters import Parameters
from geoinv.roles.prior import declared_prior

STORAGE = "specific_storage"


class Hydraulics(NamedTuple):
    """Float64 `(member, z, y, x)`. Anisotropy makes it `(member, 3, z, y, x)`: Kz, Ky, Kx."""

    conductivity: Tensor
    specific_storage: Tensor
    porosity: Tensor


Properties = Callable[[Tensor], Hydraulics]
_Storage = Annotated[
    float, Key("The specific storage. Null is a MODFLOW model's own, or else 1e-5.", "1/m", above=0)
]
_USUAL_STORAGE = Unstated(1e-5)
_Porosity = Annotated[float, Key("The porosity through which water moves.", above=0, most=1)]


class DeclaredProperties(Parameterised):
    """All that properties may offer, with defaults for those that are only callable.

    Attributes:
        facies: the codes that have properties; None if the field is continuous.
        isotropic: True only if conductivity is known to be the same along every axis.
        states_storage: for `all` values of the field, for `some`, or for none of them.
    """

    facies: Sequence[int] | None = None
    isotropic: bool = False
    states_storage: Literal["all", "some", ""] = "all"

    def __call__(self, fields: Tensor, parameters: Parameters | None = None) -> Hydraulics:
        """Parameters that are not among its `nominal` are another's, and are passed over."""
        raise NotImplementedError

    def check(self, values: Tensor) -> None:
        """Refuse values, of any shape, that have no properties."""

    def stating_storage(self, fields: Tensor) -> Tensor:
        """True in the cells whose storage was given, and is no default."""
        return torch.full_like(fields, bool(self.states_storage), dtype=torch.bool)

    def changed(self, change: Callable[[Properties], Properties]) -> Properties:
        """With a change to what the field's values mean, under whatever is laid over that."""
        return change(self)


class _UsersProperties(Adopted, DeclaredProperties):
    def __init__(self, given: Any) -> None:
        super().__init__(given)
        self._adopt("facies", "isotropic", "check")

    def __call__(self, fields: Tensor, parameters: Parameters | None = None) -> Hydraulics:
        return self.given(fields, parameters) if parameters and self.nominal else self.given(fields)


def declared_properties(properties: Properties) -> DeclaredProperties:
    """Declared properties as they are, and any other callable wrapped."""
    if isinstance(properties, DeclaredProperties):
        return properties
    if not callable(properties):
        raise InputError(
            "The properties must be callable, as geoinv.FaciesProperties({0: geoinv.Rock(1e-4)}) "
            f"is; {type(properties).__name__} is not."
        )
    return _UsersProperties(properties)


class DerivedProperties(DeclaredProperties):
    """Properties that change what `source` gives, and keep its parameters."""

    def __init__(self, source: Properties) -> None:
        self.source = declared_properties(source)
        self.add_parameters(self.source.uncertain, self.source.nominal)


def hydraulics(
    properties: DeclaredProperties, fields: Tensor, parameters: Parameters | None
) -> Hydraulics:
    if parameters and (properties.nominal or properties.uncertain):
        return properties(fields, {n: v.to(fields.device) for n, v in parameters.items()})
    return properties(fields)


def along_axes(name: str, value: float | Sequence[float]) -> list[float]:
    """One number, or three for x, y and z, as a list in `(z, y, x)` order."""
    values = list(value) if isinstance(value, Sequence) and not isinstance(value, str) else [value]
    if len(values) not in (1, 3):
        raise InputError(f"{name} must be one number, or three for x, y and z; not {value!r}.")
    return [positive(name, each) for each in reversed(values * (3 // len(values)))]


@checked
@dataclass(frozen=True)
class Rock:
    """The hydraulic properties of a facies."""

    conductivity: Annotated[
        float | Sequence[float],
        Key("The hydraulic conductivity: one number, or `[x, y, z]`.", "m/s", above=0),
    ]
    specific_storage: _Storage = _USUAL_STORAGE
    porosity: _Porosity = 0.3
    uncertainty: Annotated[
        Mapping[Literal["conductivity", "specific_storage", "porosity"], float] | None,
        Key(
            "Makes any of these properties log-normal, with its given value as the median: "
            "`{conductivity: 3}` puts 95% of the prior within a factor of 3. With null, all are "
            "known.",
            least=1,
        ),
    ] = None

    def __post_init__(self) -> None:
        along_axes("conductivity", self.conductivity)

    @property
    def states_storage(self) -> bool:
        return STORAGE in (self.uncertainty or {}) or not isinstance(
            self.specific_storage, Unstated
        )


class FaciesProperties(DeclaredProperties):
    """A rock for each facies code. A value between two codes mixes their properties linearly."""

    facies: tuple[int, ...]

    def __init__(self, rocks: Mapping[int, Rock]) -> None:
        if not rocks:
            raise InputError("Give the properties of at least one facies.")
        self.facies = tuple(sorted(whole_number("A facies code", c, -(2**24)) for c in rocks))
        rows = [
            (*along_axes("conductivity", rock.conductivity), rock.specific_storage, rock.porosity)
            for rock in (rocks[code] for code in self.facies)
        ]
        self.isotropic = all(len(set(row[:3])) == 1 for row in rows)
        self._stating = [code for code in self.facies if rocks[code].states_storage]
        if len(self._stating) < len(self.facies):
            self.states_storage = "some" if self._stating else ""
        self._rows = [row[2:] if self.isotropic else row for row in rows]
        nominal = {
            f"facies{code}_{name}": value
            for code, row in zip(self.facies, rows, strict=True)
            for name, value in zip(Hydraulics._fields, row[2:], strict=True)
        }
        uncertain = {
            f"facies{code}_{name}": (nominal[f"facies{code}_{name}"], float(factor))
            for code in self.facies
            for name, factor in (rocks[code].uncertainty or {}).items()
        }
        self.add_parameters(uncertain, nominal)

    def stating_storage(self, fields: Tensor) -> Tensor:
        codes = fields.new_tensor(self.facies)
        nearest = codes[torch.bucketize(fields.detach().contiguous(), (codes[1:] + codes[:-1]) / 2)]
        return torch.isin(nearest, fields.new_tensor(self._stating))

    def _member_rows(self, parameters: Parameters) -> list[list[Any]]:
        """Conductivity along x is the parameter, and the other axes keep their ratio to it."""
        rows = []
        for code, row in zip(self.facies, self._rows, strict=True):
            names = ["conductivity"] * (len(row) - 2) + ["specific_storage", "porosity"]
            own: list[Any] = list(row)
            for k, key in enumerate(f"facies{code}_{name}" for name in names):
                if key in parameters:
                    scaled = parameters[key].view(-1, 1, 1, 1) * (row[k] / self.nominal[key])
                    own[k] = scaled.clamp_max(1) if k == len(row) - 1 else scaled
            rows.append(own)
        return rows

    def __call__(self, fields: Tensor, parameters: Parameters | None = None) -> Hydraulics:
        """Without `parameters`, uncertain properties take their medians."""
        codes, rows = self.facies, self._member_rows(parameters or {})
        values = fields if fields.is_floating_point() else fields.double()
        values = torch.where(values.clamp(codes[0], codes[-1]) == values, values, torch.nan)
        mixed = [values.double() * 0 + value for value in rows[0]] if len(codes) == 1 else []
        for k in range(1, len(codes)):
            share = (values - codes[k - 1]).div_(codes[k] - codes[k - 1]).double()
            rest = 1 - share
            between = [
                (rest * a).addcmul_(share, b)
                if torch.is_tensor(b)
                else (rest * a).add_(share, alpha=b)
                for a, b in zip(rows[k - 1], rows[k], strict=True)
            ]
            pairs = zip(between, mixed, strict=True)
            mixed = between if k == 1 else [torch.where(share > 0, *pair) for pair in pairs]
        *conductivity, storage, porosity = mixed
        by_axis = torch.stack(conductivity, dim=1) if len(conductivity) > 1 else conductivity[0]
        return Hydraulics(by_axis, storage, porosity)

    def check(self, values: Tensor) -> None:
        """Refuse values, of any shape, that are not codes of these facies."""
        strange = values[~torch.isin(values, values.new_tensor(self.facies))]
        if len(strange):
            raise InputError(
                f"Facies {strange[0]:g} has no properties; only "
                f"{', '.join(map(str, self.facies))} have. Add it to experiment.facies."
            )


@checked
class ContinuousProperties(DeclaredProperties):
    """Turns a continuous field into hydraulic conductivity, in m/s, and storage.

    The field is conductivity, or its logarithm.

    Args:
        storage_field: a Gaussian prior of log10 specific storage, which makes that an unknown
            field of its own, the parameter `specific_storage`.
    """

    def __init__(
        self,
        scale: Annotated[
            Literal["log10", "ln", "linear"],
            Key(
                "Whether the field is the log10 of conductivity, its natural logarithm, or "
                "conductivity itself."
            ),
        ] = "log10",
        *,
        specific_storage: _Storage = _USUAL_STORAGE,
        porosity: _Porosity = 0.3,
        anisotropy: Annotated[
            float | Sequence[float],
            Key("Multiplies the conductivity: one number, or `[x, y, z]`.", above=0),
        ] = 1.0,
        unit: Annotated[float, Key("The field's own unit of conductivity.", "m/s", above=0)] = 1.0,
        storage_field: Any = None,
    ) -> None:
        if storage_field is not None:
            prior = declared_prior(storage_field)
            if not (prior.has_independent_latent and prior.latent_size and prior.grid):
                raise InputError("storage_field must be a Gaussian prior, such as geoinv.Gaussian.")
            self.add_parameters({STORAGE: prior}, {})
        self._scale = scale
        self._rock = Rock(1.0, specific_storage, porosity)
        self.states_storage = "all" if self.uncertain or self._rock.states_storage else ""
        self._factors = [float(unit) * f for f in along_axes("anisotropy", anisotropy)]
        self.isotropic = len(set(self._factors)) == 1

    def __call__(self, fields: Tensor, parameters: Parameters | None = None) -> Hydraulics:
        values = fields.double()
        if self._scale != "linear":
            values = values.exp() if self._scale == "ln" else 10**values
        storage = (parameters or {}).get(STORAGE) if self.uncertain else None
        return Hydraulics(
            values * self._factors[0]
            if self.isotropic
            else values[:, None] * values.new_tensor(self._factors)[:, None, None, None],
            torch.full_like(values, self._rock.specific_storage) if storage is None else storage,
            torch.full_like(values, self._rock.porosity),
        )

    def check(self, values: Tensor) -> None:
        """Refuse values, of any shape, that give no positive finite conductivity."""
        conductivity = self(values.reshape(1, 1, 1, -1)).conductivity[0, 0].flatten()
        bad = values.flatten()[~((conductivity > 0) & conductivity.isfinite())]
        if len(bad):
            raise InputError(
                f"A field value of {bad[0]:g} on the {self._scale} scale is no positive "
                "conductivity. Correct the values or the scale."
            )
