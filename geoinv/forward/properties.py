"""The conversion of a field's values into hydraulic properties.

A field holds one value for each cell, and a batch of them is `(member, z, y, x)`. A "properties"
object is a callable that turns such a batch into conductivity, specific storage and porosity.
`FaciesProperties` reads the values as facies codes, and `ContinuousProperties` as conductivity or
its logarithm. A user may also give any callable. Any consistent units will do.

Properties may have named parameters, such as `facies1_conductivity`, with a value for each member.
`nominal` holds their usual values, and `uncertain` the priors of those that are to be estimated.
"""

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

# The name of specific storage, as a property and as a parameter.
STORAGE = "specific_storage"


class Hydraulics(NamedTuple):
    """The hydraulic properties of every cell, each as float64 `(member, z, y, x)`.

    An anisotropic conductivity is `(member, 3, z, y, x)`, in the order Kz, Ky, Kx.
    """

    conductivity: Tensor
    specific_storage: Tensor
    porosity: Tensor


Properties = Callable[[Tensor], Hydraulics]
_Storage = Annotated[
    float, Key("The specific storage. Null is a MODFLOW model's own, or else 1e-5.", "1/m", above=0)
]
# Marked as a default, so that a MODFLOW model's storage can take its place.
_DEFAULT_STORAGE = Unstated(1e-5)
_Porosity = Annotated[float, Key("The porosity through which water moves.", above=0, most=1)]


class DeclaredProperties(Parameterised):
    """The full interface of properties, with defaults for those that are only a callable.

    Attributes:
        facies: the codes that have properties; None if the field is continuous.
        isotropic: True only if conductivity is known to be the same along every axis.
        states_storage: whether the user stated a specific storage, and did not leave the default:
            for `all` values of the field, for `some`, or for none of them (the empty string).
    """

    facies: Sequence[int] | None = None
    isotropic: bool = False
    states_storage: Literal["all", "some", ""] = "all"

    def __call__(self, fields: Tensor, parameters: Parameters | None = None) -> Hydraulics:
        """Return the hydraulic properties of fields `(member, z, y, x)`.

        Parameters that are not in `nominal` belong to another part of the model, and are ignored.
        """
        raise NotImplementedError

    def check(self, values: Tensor) -> None:
        """Refuse values, of any shape, that have no properties."""

    def stating_storage(self, fields: Tensor) -> Tensor:
        """Return True in the cells whose storage the user stated, and is not a default."""
        return torch.full_like(fields, bool(self.states_storage), dtype=torch.bool)

    def changed(self, change: Callable[[Properties], Properties]) -> Properties:
        """Return these properties with `change` applied to what the field's values mean.

        Properties that wrap others, such as those on a MODFLOW model's cells, override this to
        change the inner ones and keep the wrapping.
        """
        return change(self)


class _UsersProperties(Adopted, DeclaredProperties):
    """A user's callable, kept as `given`, with defaults for whatever it does not declare."""

    def __init__(self, given: Any) -> None:
        super().__init__(given)
        self._adopt("facies", "isotropic", "check")

    def __call__(self, fields: Tensor, parameters: Parameters | None = None) -> Hydraulics:
        # A callable that declares no parameters need not take a second argument.
        if parameters and self.nominal:
            return self.given(fields, parameters)
        return self.given(fields)


def declared_properties(properties: Properties) -> DeclaredProperties:
    """Return `properties` with the full interface, by wrapping it if it is a plain callable."""
    if isinstance(properties, DeclaredProperties):
        return properties
    if not callable(properties):
        raise InputError(
            "The properties must be callable, as geoinv.FaciesProperties({0: geoinv.Rock(1e-4)}) "
            f"is; {type(properties).__name__} is not."
        )
    return _UsersProperties(properties)


class DerivedProperties(DeclaredProperties):
    """The base of properties that are computed from those of `source`, and keep its parameters."""

    def __init__(self, source: Properties) -> None:
        self.source = declared_properties(source)
        self.add_parameters(self.source.uncertain, self.source.nominal)


def hydraulics(
    properties: DeclaredProperties, fields: Tensor, parameters: Parameters | None
) -> Hydraulics:
    """Return the fields' hydraulic properties, passing `parameters` only if any are declared."""
    if parameters and (properties.nominal or properties.uncertain):
        on_device = {name: values.to(fields.device) for name, values in parameters.items()}
        return properties(fields, on_device)
    return properties(fields)


def along_axes(name: str, value: float | Sequence[float]) -> list[float]:
    """Return one positive number, or three for x, y and z, as three in `(z, y, x)` order.

    Anything else is refused, in a message that calls the setting `name`.
    """
    values = list(value) if isinstance(value, Sequence) and not isinstance(value, str) else [value]
    if len(values) not in (1, 3):
        raise InputError(f"{name} must be one number, or three for x, y and z; not {value!r}.")
    if len(values) == 1:
        values = values * 3
    return [positive(name, component) for component in reversed(values)]


@checked
@dataclass(frozen=True)
class Rock:
    """The hydraulic properties of a facies."""

    conductivity: Annotated[
        float | Sequence[float],
        Key("The hydraulic conductivity: one number, or `[x, y, z]`.", "m/s", above=0),
    ]
    specific_storage: _Storage = _DEFAULT_STORAGE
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
        along_axes("conductivity", self.conductivity)  # Called only to refuse a bad value.

    @property
    def states_storage(self) -> bool:
        """Whether the user gave the specific storage a value or an uncertainty."""
        is_uncertain = STORAGE in (self.uncertainty or {})
        return is_uncertain or not isinstance(self.specific_storage, Unstated)


def _mix(lower: Any, upper: Any, lower_share: Tensor, upper_share: Tensor) -> Tensor:
    """Return the weighted sum of a property of two facies, each a number or a tensor."""
    if torch.is_tensor(upper):
        return (lower_share * lower).addcmul_(upper_share, upper)
    return (lower_share * lower).add_(upper_share, alpha=upper)


class FaciesProperties(DeclaredProperties):
    """The hydraulic properties of a field of facies, from a rock for each facies code.

    A value between two codes mixes their properties linearly, and one beyond the codes gives NaN.
    The parameters are named as `facies1_conductivity`, `facies1_specific_storage` and
    `facies1_porosity`.
    """

    facies: tuple[int, ...]

    def __init__(self, rocks: Mapping[int, Rock]) -> None:
        if not rocks:
            raise InputError("Give the properties of at least one facies.")
        self.facies = tuple(sorted(whole_number("A facies code", code, -(2**24)) for code in rocks))
        # A row for each facies: Kz, Ky, Kx, specific storage and porosity.
        rows = []
        for code in self.facies:
            rock = rocks[code]
            conductivities = along_axes("conductivity", rock.conductivity)
            rows.append((*conductivities, rock.specific_storage, rock.porosity))
        self.isotropic = all(len(set(row[:3])) == 1 for row in rows)
        # If every rock is isotropic, Kx stands for all three conductivities.
        self._rows = [row[2:] if self.isotropic else row for row in rows]

        self._codes_with_storage = [code for code in self.facies if rocks[code].states_storage]
        if len(self._codes_with_storage) < len(self.facies):
            self.states_storage = "some" if self._codes_with_storage else ""

        nominal = {}
        uncertain = {}
        for code, row in zip(self.facies, rows, strict=True):
            for name, value in zip(Hydraulics._fields, row[2:], strict=True):
                nominal[f"facies{code}_{name}"] = value
            for name, factor in (rocks[code].uncertainty or {}).items():
                parameter = f"facies{code}_{name}"
                uncertain[parameter] = (nominal[parameter], float(factor))
        self.add_parameters(uncertain, nominal)

    def stating_storage(self, fields: Tensor) -> Tensor:
        """Return True in the cells whose nearest facies has a storage that the user stated."""
        codes = fields.new_tensor(self.facies)
        midpoints = (codes[1:] + codes[:-1]) / 2
        nearest = codes[torch.bucketize(fields.detach().contiguous(), midpoints)]
        return torch.isin(nearest, fields.new_tensor(self._codes_with_storage))

    def _rows_with_parameters(self, parameters: Parameters) -> list[list[Any]]:
        """Return each facies' row of properties, with the members' parameters put in.

        An entry that a parameter sets is a tensor `(member, 1, 1, 1)`, and any other a number.
        Conductivity along x is the parameter, and the other axes keep their ratio to it.
        """
        rows = []
        for code, nominal_row in zip(self.facies, self._rows, strict=True):
            axis_count = len(nominal_row) - 2
            names = ["conductivity"] * axis_count + ["specific_storage", "porosity"]
            row: list[Any] = list(nominal_row)
            for column, name in enumerate(names):
                parameter = f"facies{code}_{name}"
                if parameter in parameters:
                    ratio = nominal_row[column] / self.nominal[parameter]
                    values = parameters[parameter].view(-1, 1, 1, 1) * ratio
                    row[column] = values.clamp_max(1) if name == "porosity" else values
            rows.append(row)
        return rows

    def __call__(self, fields: Tensor, parameters: Parameters | None = None) -> Hydraulics:
        """Return the properties of fields of facies codes `(member, z, y, x)`.

        Without `parameters`, uncertain properties take their medians.
        """
        codes = self.facies
        rows = self._rows_with_parameters(parameters or {})
        values = fields if fields.is_floating_point() else fields.double()
        is_within_codes = values.clamp(codes[0], codes[-1]) == values
        values = torch.where(is_within_codes, values, torch.nan)

        # One map `(member, z, y, x)` for each entry of a row.
        maps = []
        if len(codes) == 1:
            # The product with 0 gives the shape, and keeps any NaN.
            maps = [values.double() * 0 + value for value in rows[0]]
        for upper in range(1, len(codes)):
            lower = upper - 1
            upper_share = (values - codes[lower]).div_(codes[upper] - codes[lower]).double()
            lower_share = 1 - upper_share
            mixtures = [
                _mix(of_lower, of_upper, lower_share, upper_share)
                for of_lower, of_upper in zip(rows[lower], rows[upper], strict=True)
            ]
            if upper == 1:
                maps = mixtures
            else:
                # This pair of facies takes over in the cells above its lower code.
                maps = [
                    torch.where(upper_share > 0, mixture, so_far)
                    for mixture, so_far in zip(mixtures, maps, strict=True)
                ]
        *by_axis, storage, porosity = maps
        conductivity = torch.stack(by_axis, dim=1) if len(by_axis) > 1 else by_axis[0]
        return Hydraulics(conductivity, storage, porosity)

    def check(self, values: Tensor) -> None:
        """Refuse values, of any shape, that are not codes of these facies."""
        unknown_codes = values[~torch.isin(values, values.new_tensor(self.facies))]
        if len(unknown_codes):
            raise InputError(
                f"Facies {unknown_codes[0]:g} has no properties; only "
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
        specific_storage: _Storage = _DEFAULT_STORAGE,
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
        # Only its storage and porosity are used, since conductivity comes from the field.
        self._rock = Rock(1.0, specific_storage, porosity)
        self.states_storage = "all" if self.uncertain or self._rock.states_storage else ""
        # From the field's conductivity to Kz, Ky and Kx in m/s.
        self._axis_factors = [float(unit) * ratio for ratio in along_axes("anisotropy", anisotropy)]
        self.isotropic = len(set(self._axis_factors)) == 1

    def __call__(self, fields: Tensor, parameters: Parameters | None = None) -> Hydraulics:
        """Return the properties of continuous fields `(member, z, y, x)`."""
        values = fields.double()
        if self._scale != "linear":
            values = values.exp() if self._scale == "ln" else 10**values
        if self.isotropic:
            conductivity = values * self._axis_factors[0]
        else:
            factors = values.new_tensor(self._axis_factors)
            conductivity = values[:, None] * factors[:, None, None, None]
        storage = (parameters or {}).get(STORAGE) if self.uncertain else None
        if storage is None:
            storage = torch.full_like(values, self._rock.specific_storage)
        return Hydraulics(conductivity, storage, torch.full_like(values, self._rock.porosity))

    def check(self, values: Tensor) -> None:
        """Refuse values, of any shape, that give no positive finite conductivity."""
        conductivity = self(values.reshape(1, 1, 1, -1)).conductivity[0, 0].flatten()
        bad_values = values.flatten()[~((conductivity > 0) & conductivity.isfinite())]
        if len(bad_values):
            raise InputError(
                f"A field value of {bad_values[0]:g} on the {self._scale} scale is no positive "
                "conductivity. Correct the values or the scale."
            )
