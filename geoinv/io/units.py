"""Recognition of units as people write them: `cm`, `ft amsl`, `m-mv`, `µg/L`, `deg F`.

`unit_of` turns such a text into a `Unit`, which holds the conversion to geoinv's standard unit.
The keys of the tables below are regular expressions. They are matched against the text in lower
case, without accents, spaces or punctuation other than "/".
"""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

Dimension = Literal[
    "", "length", "pressure", "time", "concentration", "molarity", "temperature", "rate", "other"
]


@dataclass(frozen=True)
class Unit:
    """A unit of measurement, and its conversion to the standard unit of its dimension.

    A reading times `factor`, plus `offset`, is in m, m of water, s, mg/l, mmol/l, °C or m³/s.

    Attributes:
        text: the unit as it was written.
        dimension: empty if no unit is given, and `other` if the unit is not recognised.
        datum: what a length is measured from, if the unit says so: up from `sea` level (`m amsl`),
            up from a `sensor` (`cm H2O`), or down from the `ground` or the casing (`ft bgs`).
    """

    text: str
    dimension: Dimension
    factor: float = 1.0
    offset: float = 0.0
    datum: Literal["sea", "sensor", "ground"] | None = None

    @property
    def known(self) -> bool:
        """Whether a unit was given and recognised."""
        return self.dimension not in ("", "other")


_METRE = "met(?:er|re|ro)s?"
_METRES_PER_UNIT = {
    f"mm|milli{_METRE}": 0.001,
    f"cm|centi{_METRE}": 0.01,
    "dm": 0.1,
    f"km|kilo{_METRE}": 1000,
    f"m|{_METRE}": 1,
    "us(?:survey)?(?:ft|feet|foot)|ftus": 1200 / 3937,
    "ft|feet|foot": 0.3048,
    "in|inch|inches": 0.0254,
    "yds?|yards?": 0.9144,
    "": 1,  # A datum alone, such as "amsl", implies metres.
}
# Abbreviations for sea level, and national height systems.
_SEA_LEVEL_DATUMS = (
    r"a?m?sl|a?od|odn|ahd|nap|taw|u?nh?n|um|ua|ngf|ngvd\d*|navd\d*|snm|slm|npm|moh|as?d|rl|"
    r"(?:mean)?sealevel|(?:ordnance)?datum|dvr90|rh2000"
)
# What may follow a unit of length, and the datum that it stands for.
_DATUMS: dict[str, Literal["sea", "sensor", "ground"]] = {
    rf"(?:above|tov|relativeto)?(?:{_SEA_LEVEL_DATUMS})": "sea",
    "(?:of)?(?:h2o|water)|wc|ws|above(?:the)?(?:sensor|logger|transducer)": "sensor",
    "bg[ls]?|bls|b?toc|btc|bmp|bd|bdat|bref|u[gpm]ok|mv|bkb|(?:below|unter|sous).*": "ground",
    "from(?:the)?(?:toc|topofcasing|casing|ground|groundlevel)|tov(?:mp|mv)": "ground",
}
_PASCALS_PER_METRE = 9806.65  # The pressure under 1 m of water.
# Factors to s, m of water, mg/l and (added below) m³/s.
_FACTORS_BY_DIMENSION: dict[Dimension, dict[str, float]] = {
    "time": {
        "ms|msec|millisec(?:ond)?s?": 0.001,
        "s|secs?|seconds?|sek|sekunden|seconden|secondes|segundos": 1,
        "mins?|minutes?|minuten|minutos": 60,
        "h|hrs?|hours?|stunden|uren|heures|horas": 3600,
        "d|days?|tage|dagen|jours|dias": 86400,
        "wks?|weeks?": 7 * 86400,
        "yrs?|years?": 365.25 * 86400,
    },
    "pressure": {
        name: pascals / _PASCALS_PER_METRE
        for name, pascals in {
            "pa": 1,
            "hpa|mbar": 100,
            "kpa": 1e3,
            "dbar": 1e4,
            "bar": 1e5,
            "psi[ag]?": 6894.757,
        }.items()
    },
    "concentration": {"ppm": 1, "ppb": 0.001},
}
# Milligrams in a kg, g, mg and so on; likewise millimoles.
_MILLI_UNITS_PER_PREFIX = {"k": 1e6, "": 1e3, "m": 1.0, "u": 1e-3, "mc": 1e-3, "n": 1e-6}
_LITRES_PER_UNIT = {"l": 1, "litre": 1, "liter": 1, "dm3": 1, "kg": 1, "ml": 1e-3, "m3": 1e3}
# Groups: prefix, g or mol, and volume. The final 1 is what remains of "mg l-1".
_SOLUTE = re.compile(
    rf"({'|'.join(_MILLI_UNITS_PER_PREFIX)})(g|mol)(?:/|per)?({'|'.join(_LITRES_PER_UNIT)})1?"
)
_GALLON = 3.785411784e-3  # A US gallon, in m³.
_CUBIC_METRES_PER_UNIT = {
    f"m3|cbm|cum|cubic{_METRE}": 1,
    "l|lit(?:re|er)s?|dm3": 1e-3,
    "cm3|cc": 1e-6,
    "ft3|cuft|cubicf(?:oo|ee)t": 0.3048**3,
    "(?:us)?gal(?:lon)?s?": _GALLON,
    "(?:imp|uk)gal(?:lon)?s?": 4.54609e-3,
    "megalit(?:re|er)s?": 1e3,
    "hm3|mcm": 1e6,
    "ac(?:re)?f(?:oo|ee)?t|af": 43560 * 0.3048**3,
    "mgal": 1e6 * _GALLON,
}
# Flow rates: any volume per any time, and the customary abbreviations.
_FACTORS_BY_DIMENSION["rate"] = {
    f"(?:{volume})(?:/|per)?(?:{time})1?": size / seconds
    for volume, size in _CUBIC_METRES_PER_UNIT.items()
    for time, seconds in _FACTORS_BY_DIMENSION["time"].items()
} | {
    "(?:us)?gpm": _GALLON / 60,
    "(?:us)?gph": _GALLON / 3600,
    "(?:us)?gpd": _GALLON / 86400,
    "igpm": 4.54609e-3 / 60,
    "lps": 1e-3,
    "lpm": 1e-3 / 60,
    "cfs": 0.3048**3,
    "cfd": 0.3048**3 / 86400,
    "cumecs?|cms": 1,
    "cusecs?": 0.3048**3,
    "mld": 1e3 / 86400,
    "mgd": 1e6 * _GALLON / 86400,
    "afy": 43560 * 0.3048**3 / (365.25 * 86400),
}
# The factor and the offset to °C.
_TEMPERATURE_SCALES = {
    "c|celsius": (1, 0),
    "f|fahrenheit": (5 / 9, -160 / 9),
    "k|kelvin": (1, -273.15),
}


def fold_text(text: str) -> str:
    """Return the text in lower case, without accents, and with u for the micro sign."""
    letters = unicodedata.normalize("NFKD", text.replace("º", "°")).lower().replace("μ", "u")
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


@lru_cache(maxsize=4096)
def unit_of(text: str) -> Unit:
    """Return the unit that a text names. An unrecognised one has the dimension `other`."""
    text = text.strip()
    compact = re.sub(r"[\s_.,^+−()\[\]-]", "", fold_text(text))
    if not compact:
        return Unit("", "")
    # Only the capital tells a megalitre from a millilitre, so this looks at the text as written.
    if rate := re.fullmatch(r"M[Ll] ?/ ?(d|days?|yr|year)|m[Ll] ?/ ?(s|min|h)", text):
        cubic_metres = 1e3 if rate[1] else 1e-6
        return Unit(text, "rate", cubic_metres / unit_of(rate[1] or rate[2]).factor)
    # A datum in words may come before its unit, as in "below ground in ft".
    if words := re.fullmatch(r"(?:below|unter|sous)[\W_].*[\W_]([a-z]+)\W*", fold_text(text)):
        length = unit_of(words[1])
        if length.dimension == "length" and words[1] != "in":
            return Unit(text, "length", length.factor, datum="ground")
    for dimension, factors in _FACTORS_BY_DIMENSION.items():
        for pattern, factor in factors.items():
            if re.fullmatch(pattern, compact):
                return Unit(text, dimension, factor)
    if solute := _SOLUTE.fullmatch(compact):
        prefix, amount, volume = solute.groups()
        dimension = "concentration" if amount == "g" else "molarity"
        return Unit(text, dimension, _MILLI_UNITS_PER_PREFIX[prefix] / _LITRES_PER_UNIT[volume])
    for pattern, (factor, offset) in _TEMPERATURE_SCALES.items():
        # A degree sign from another code page may have become any other sign.
        if re.fullmatch(rf"(?:a?\W|deg|degrees?|grad|o)?(?:{pattern})", compact):
            return Unit(text, "temperature", factor, offset)
    for pattern, factor in _METRES_PER_UNIT.items():
        if re.fullmatch(pattern, compact):
            return Unit(text, "length", factor)
        for datum_pattern, datum in _DATUMS.items():
            if not re.fullmatch(f"(?:{pattern})(?:{datum_pattern})", compact):
                continue
            # A datum may stand without its metres, unless it could be an ordinary word.
            stands_alone = (
                len(compact) > 2 and datum != "sensor" and compact not in ("datum", "toc")
            )
            if pattern or stands_alone:
                return Unit(text, "length", factor, datum=datum)
    return Unit(text, "other")
