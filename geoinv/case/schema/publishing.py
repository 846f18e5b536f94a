"""Generate the JSON Schema of a case file from the declarations of its keys.

Editors use the schema to complete and check a case. `scripts/write_keys.py` stores it with the
package, and `geoinv.case.schema.published` reads that copy, which is much quicker than this.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from geoinv.case.schema.commands import SETTINGS
from geoinv.case.schema.parts import choice_names, section_class
from geoinv.case.schema.published import GROUPS
from geoinv.case.schema.sections import Section


class _EditorSchemaGenerator(GenerateJsonSchema):
    """Makes a schema in which keys keep their order, without classes' titles or docstrings."""

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def sort(self, value: Any, parent_key: str | None = None) -> Any:
        return value

    def model_schema(self, schema: Any) -> Any:
        """Return a section's schema. No key is required, since the shipped files supply values."""
        omitted = ("title", "description", "required")
        full_schema = super().model_schema(schema)
        return {name: value for name, value in full_schema.items() if name not in omitted}


def _definitions(sections: Iterable[type[Section]]) -> dict[str, Any]:
    """Return the schema of each section, and of the sections inside them, by class name."""
    models: Any = [(section, "validation") for section in dict.fromkeys(sections)]
    _, schema = models_json_schema(models, schema_generator=_EditorSchemaGenerator)
    return schema["$defs"]


def _group_schema(
    group: str, key_schema: Mapping[str, Any], choices: Mapping[str, type[Section]]
) -> dict[str, Any]:
    """Return the schema of a key such as `prior`, which takes either a name or a whole section.

    Args:
        key_schema: the key's schema as its command declares it.
        choices: the section class of each choice, by words such as `prior=ds`.
    """
    section_schemas = [
        {"$ref": f"#/$defs/{section.__name__}"}
        for choice, section in choices.items()
        if choice.startswith(f"{group}=")
    ]
    options: list[dict[str, Any]]
    if section_schemas:
        options = [{"enum": choice_names(group)}, *section_schemas]
    else:  # Every experiment has the same keys, and so has every trainer.
        options = [{"type": "string"}, {"$ref": key_schema["$ref"]}]
    return {"description": key_schema["description"], "anyOf": options}


def case_schema() -> dict[str, Any]:
    """Return the JSON Schema of a case file, which may hold the keys of any command.

    Its entry `sections` is not standard. It names the definition, under `$defs`, of each command
    and of each choice such as `prior=ds`.
    """
    choices = {
        f"{group}={name}": section_class(group, name)
        for group in GROUPS
        for name in choice_names(group)
    }
    sections = {**SETTINGS, **choices}
    definitions = _definitions(sections.values())

    properties: dict[str, Any] = {}
    for command in SETTINGS.values():
        for key, key_schema in definitions[command.__name__]["properties"].items():
            properties.setdefault(key, key_schema)
    for choice, section in choices.items():
        definitions[section.__name__]["properties"]["name"] = {"const": choice.partition("=")[2]}
    for group in (*GROUPS, "experiment", "trainer"):
        properties[group] = _group_schema(group, properties[group], choices)
    return {
        "$schema": _EditorSchemaGenerator.schema_dialect,
        "title": "A geoinv case",
        "type": "object",
        "properties": properties,
        "additionalProperties": False,
        "sections": {name: section.__name__ for name, section in sections.items()},
        "$defs": dict(sorted(definitions.items())),
    }
