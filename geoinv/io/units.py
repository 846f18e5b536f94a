"""Units as people write them: `cm`, `ft amsl`, `m-mv`, `µg/L`, `deg F`."""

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
    """A reading times `factor`, plus `offset`, is in m, m of water, s, mg/l, mmol/l, °C or m³/s.

    Attributes:
        dimension: empty if no unit is given, and `other` if it is unknown.
        datum: what a length counts from, if it says: `sea`, `sensor`, or down from the `ground`.
    """

    text: str
    dimension: Dimension
    factor: float = 1.0
    offset: float = 0.0
    datum: Literal["sea", "sensor", "ground"] | None = None

    @property
    def known(self) -> bool:
        return self.dimension not in ("", "other")


_METRE = "met(?:er|re|ro)s?"
_LENGTHS = {
    f"mm|milli{_METRE}": 0.001,
    f"cm|centi{_METRE}": 0.01,
    "dm": 0.1,
    f"km|kilo{_METRE}": 1000,
    f"m|{_METRE}": 1,
    "us(?:survey)?(?:ft|feet|foot)|ftus": 1200 / 3937,
    "ft|feet|foot": 0.3048,
    "in|inch|inches": 0.0254,
    "yds?|yards?": 0.9144,
    "": 1,
}
_SEA = (
    r"a?m?sl|a?od|odn|ahd|nap|taw|u?nh?n|um|ua|ngf|ngvd\d*|navd\d*|snm|slm|npm|moh|as?d|rl|"
    r"(?:mean)?sealevel|(?:ordnance)?datum|dvr90|rh2000"
)
_DATUMS: dict[str, Literal["sea", "sensor", "ground"]] = {
    rf"(?:above|tov|relativeto)?(?:{_SEA})": "sea",
    "(?:of)?(?:h2o|water)|wc|ws|above(?:the)?(?:sensor|logger|transducer)": "sensor",
    "bg[ls]?|bls|b?toc|btc|bmp|bd|bdat|bref|u[gpm]ok|mv|bkb|(?:below|unter|sous).*": "ground",
}
_PASCALS_PER_METRE = 9806.65
_OTHERS: dict[Dimension, dict[str, float]] = {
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
_PREFIXES = {"k": 1e6, "": 1e3, "m": 1.0, "u": 1e-3, "mc": 1e-3, "n": 1e-6}
_LITRES = {"l": 1, "litre": 1, "liter": 1, "dm3": 1, "kg": 1, "ml": 1e-3, "m3": 1e3}
_SOLUTE = re.compile(rf"({'|'.join(_PREFIXES)})(g|mol)(?:/|per)?({'|'.join(_LITRES)})1?")
_GALLON = 3.785411784e-3
_VOLUMES = {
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
_OTHERS["rate"] = {
    f"(?:{volume})(?:/|per)?(?:{time})1?": size / seconds
    for volume, size in _VOLUMES.items()
    for time, seconds in _OTHERS["time"].items()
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
_DEGREES = {"c|celsius": (1, 0), "f|fahrenheit": (5 / 9, -160 / 9), "k|kelvin": (1, -273.15)}


def folded(text: str) -> str:
    """In lower case, without accents, and with u for micro."""
    letters = unicodedata.normalize("NFKD", text.replace("º", "°")).lower().replace("μ", "u")
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


@lru_cache(maxsize=4096)
def unit_of(text: str) -> Unit:
    text = text.strip()
    bare = re.sub(r"[\s_.,^+−()\[\]-]", "", folded(text))
    if not bare:
        return Unit("", "")
    # Only the capital tells a megalitre from a millilitre.
    if per := re.fullmatch(r"M[Ll] ?/ ?(d|days?|yr|year)|m[Ll] ?/ ?(s|min|h)", text):
        return Unit(text, "rate", (1e3 if per[1] else 1e-6) / unit_of(per[1] or per[2]).factor)
    for dimension, factors in _OTHERS.items():
        for names, factor in factors.items():
            if re.fullmatch(names, bare):
                return Unit(text, dimension, factor)
    if solute := _SOLUTE.fullmatch(bare):
        dimension = "concentration" if solute[2] == "g" else "molarity"
        return Unit(text, dimension, _PREFIXES[solute[1]] / _LITRES[solute[3]])
    for names, (factor, offset) in _DEGREES.items():
        # A degree sign from another code page may have become any other sign.
        if re.fullmatch(rf"(?:a?\W|deg|degrees?|grad|o)?(?:{names})", bare):
            return Unit(text, "temperature", factor, offset)
    for names, factor in _LENGTHS.items():
        if re.fullmatch(names, bare):
            return Unit(text, "length", factor)
        for datums, datum in _DATUMS.items():
            # A datum may stand without its metres, unless it could be an ordinary word.
            alone = len(bare) > 2 and datum != "sensor" and bare not in ("datum", "toc")
            if re.fullmatch(f"(?:{names})(?:{datums})", bare) and (names or alone):
                return Unit(text, "length", factor, datum=datum)
    return Unit(text, "other")
