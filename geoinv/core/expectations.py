"""Describing in English the values that a JSON Schema allows, for error messages and help."""

from collections.abc import Mapping
from typing import Any

Schema = Mapping[str, Any]


def _describe_number(schema: Schema, plural: bool) -> str:
    """Return a phrase such as "a positive number below 1"."""
    noun = "whole number" if schema["type"] == "integer" else "number"
    if plural:
        noun += "s"
    least, most = schema.get("minimum"), schema.get("maximum")
    above, below = schema.get("exclusiveMinimum"), schema.get("exclusiveMaximum")
    if above == 0:
        noun = f"positive {noun}"
        above = None
    if least is not None and most is not None:
        limits = f"between {least:.10g} and {most:.10g}"
    else:
        bounds = {"of at least": least, "above": above, "of at most": most, "below": below}
        limits = " and ".join(
            f"{words} {bound:.10g}" for words, bound in bounds.items() if bound is not None
        )
    article = "" if plural else "a "
    return f"{article}{noun} {limits}".strip()


def _describe_list(schema: Schema, plural: bool) -> str:
    """Return a phrase such as "a list of 2 to 3 positive numbers"."""
    item_schemas = schema.get("prefixItems") or [schema.get("items") or {}]
    distinct_items = list(dict.fromkeys(expectation(item, plural=True) for item in item_schemas))
    noun = "lists" if plural else "a list"
    if len(distinct_items) > 1:
        return f"{noun} of {' and '.join(expectation(item) for item in item_schemas)}"
    least, most = schema.get("minItems"), schema.get("maxItems")
    count = ""
    if least and most:
        count = f"{least} " if least == most else f"{least} to {most} "
    return f"{noun} of {count}{distinct_items[0]}"


def _describe_mapping(schema: Schema) -> str:
    """Return a phrase such as "{name: value, ...} with each value a number"."""
    phrase = "{name: value, ...}"
    value_schema = schema.get("additionalProperties")
    if isinstance(value_schema, Mapping):
        phrase += f" with each value {expectation(value_schema)}"
    return phrase


def expectation(schema: Schema, *, plural: bool = False) -> str:
    """Describe the values that a schema allows, as in "a whole number of at least 2, or null".

    With `plural`, the phrase suits the items of a list, as in "whole numbers of at least 2".
    """
    if "anyOf" in schema:
        choices = (expectation(choice, plural=plural) for choice in schema["anyOf"])
        return ", or ".join(dict.fromkeys(choices))
    if allowed := schema.get("enum"):
        listed = ", ".join(map(str, allowed))
        return f"one of {listed}" if len(allowed) > 1 else listed
    if "const" in schema:
        return str(schema["const"])
    if "$ref" in schema or "properties" in schema:
        return "{key: value, ...}"
    match schema.get("type"):
        case "integer" | "number":
            return _describe_number(schema, plural)
        case "array":
            return _describe_list(schema, plural)
        case "object":
            return _describe_mapping(schema)
        case "boolean":
            return "true or false"
        case "string":
            return schema.get("title", "text")
        case "null":
            return "null"
    return "values" if plural else "any value"
