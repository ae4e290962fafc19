"""JSON Schemas of the two kinds of file, made from the settings classes that read them."""

import re
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from stirloop.base.settings import Settings
from stirloop.controllers.registry import LAWS
from stirloop.drivers.registry import PROTOCOLS
from stirloop.models.model_file import ModelFile
from stirloop.runtime.loop.settings import loop_settings_class
from stirloop.runtime.plan.settings import RunSettings


class _ForToml(GenerateJsonSchema):
    """TOML has no null, and defaults are held in other forms than they are written."""

    def nullable_schema(self, schema: Any) -> dict[str, Any]:
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: Any) -> dict[str, Any]:
        return self.generate_inner(schema["schema"])

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def model_schema() -> dict[str, Any]:
    return {"$schema": _ForToml.schema_dialect} | ModelFile.model_json_schema(
        schema_generator=_ForToml
    )


def run_schema(sweep: type[Settings]) -> dict[str, Any]:
    """`sweep` describes that table, which the runtime itself ignores."""
    laws = {name: loop_settings_class(name) for name in LAWS.names()}
    links = {name: PROTOCOLS.get(name) for name in PROTOCOLS.names()}
    classes: list[type[Settings]] = [RunSettings, sweep, *laws.values(), *links.values()]
    references, shared = models_json_schema(
        [(item, "validation") for item in classes], schema_generator=_ForToml
    )

    def chosen_by(key: str, test: dict[str, str], table: type[Settings]) -> dict[str, Any]:
        condition = {"properties": {key: test}, "required": [key]}
        return {"if": condition, "then": references[table, "validation"]}

    run = shared["$defs"].pop(RunSettings.__name__)
    run["properties"]["sweep"] = references[sweep, "validation"]
    run["properties"]["loops"]["additionalProperties"] = {
        "type": "object",
        "required": ["law"],
        "properties": {"law": {"enum": list(laws)}},
        "allOf": [chosen_by("law", {"const": name}, table) for name, table in laws.items()],
    }
    run["properties"]["links"]["additionalProperties"] = {
        "type": "object",
        "required": ["url"],
        "allOf": [
            chosen_by("url", {"pattern": f"^{re.escape(name)}://"}, table)
            for name, table in links.items()
        ],
    }
    return {"$schema": _ForToml.schema_dialect, **run, **shared}
