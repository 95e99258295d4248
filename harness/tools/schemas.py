"""JSON Schemas for `result.json`, plans and bench files, made from the models that read and write them.

They follow draft 7, which is the newest that editors of TOML all understand. A schema checks names, types and ranges.
What depends on several keys at once, such as a limit with no bound, is only found when the file is loaded.
"""

import ast
import inspect
import sys
from functools import cache
from itertools import pairwise
from typing import Any

from pydantic import TypeAdapter
from pydantic.json_schema import GenerateJsonSchema
from pydantic_core import core_schema

from ...scenarios.plan import Plan
from ...scenarios.procedures import PROCEDURES
from ..config.bench_file import BenchFile
from ..runs.result_format import RunJson

Schema = dict[str, Any]

_REFERENCE = "#/definitions/{model}"


def result_schema() -> Schema:
    """The schema of `result.json`, which the files of earlier releases meet too."""
    schema = TypeAdapter(RunJson).json_schema(ref_template=_REFERENCE, schema_generator=_Generator)
    return _document("voipbench result.json", schema, schema.pop("$defs"))


def bench_schema() -> Schema:
    """The schema of a bench file."""
    schema = BenchFile.model_json_schema(ref_template=_REFERENCE, schema_generator=_TomlGenerator)
    return _document("voipbench bench file", schema, schema.pop("$defs"))


def plan_schema() -> Schema:
    """The schema of a plan as it is written. The model only sees it once `like` and the variants are written out."""
    plan = Plan.model_json_schema(ref_template=_REFERENCE, schema_generator=_TomlGenerator)
    definitions = plan.pop("$defs")
    _add_procedures(definitions)
    _add_shorthands(plan, definitions)
    return _document("voipbench plan", plan, definitions)


SCHEMAS = {"result": result_schema, "plan": plan_schema, "bench": bench_schema}


def _document(title: str, schema: Schema, definitions: Schema) -> Schema:
    return {"$schema": "http://json-schema.org/draft-07/schema#", "title": title, **schema, "definitions": definitions}


def _reference(name: str) -> Schema:
    return {"$ref": _REFERENCE.format(model=name)}


def _table_of(entry: Schema) -> Schema:
    """A table whose keys are the user's own names."""
    return {"type": "object", "additionalProperties": entry}


def _add_procedures(definitions: Schema) -> None:
    """Gives a test the parameters and the values of its procedure.

    A test that takes its procedure from another table may have those of any procedure.
    """
    test = definitions["PlannedTest"]
    test["allOf"] = []
    all_values: set[str] = set()
    for name, procedure in PROCEDURES.items():
        parameters = procedure.parameters.model_json_schema(ref_template=_REFERENCE, schema_generator=_TomlGenerator)
        definitions |= parameters.pop("$defs", {})
        parameters.pop("required", None)  # parameters are merged one by one, so another table may give it
        definitions[f"parameters-{name}"] = parameters | {"description": f"The parameters of {name}."}
        values = {*procedure.limited_values, *procedure.guarded_values, *procedure.masked_values}
        all_values |= values
        own = {
            "parameters": _reference(f"parameters-{name}"),
            "in": _table_of(_reference(f"parameters-{name}")),
            "limit": {"items": {"properties": {"value": {"enum": sorted(values)}}} if values else False},
        }
        is_named = {"properties": {"procedure": {"const": name}}, "required": ["procedure"]}
        test["allOf"].append({"if": is_named, "then": {"properties": own}})
    definitions["parameters"] = {"anyOf": [_reference(f"parameters-{name}") for name in PROCEDURES]}
    test["properties"]["procedure"]["enum"] = list(PROCEDURES)
    test["properties"]["parameters"]["allOf"] = [_reference("parameters")]
    definitions["Limit"]["properties"]["value"]["enum"] = sorted(all_values)


def _add_shorthands(plan: Schema, definitions: Schema) -> None:
    """Adds the keys that `Plan` and its matrix write out before their fields are checked."""
    test = definitions["PlannedTest"]
    del test["required"]  # any key may come from another table
    test["properties"]["like"] = {
        "description": "The base, or the earlier test or variant, that this one copies.",
        "type": "string",
    }
    test["properties"]["in"] = {
        "description": "What each variant changes in the parameters, by the variant's name.",
        **_table_of(_reference("parameters")),
    }
    definitions["Limit"]["properties"]["variants"] = {
        "description": "The variants in which it holds: by default all, and with [] only a test that has none.",
        "type": "array",
        "items": {"type": "string"},
    }
    definitions["Limit"]["properties"]["tables"] = {
        "description": "The variants in which it holds, each with the number of the table that its source then names.",
        **_table_of({"type": "string"}),
    }
    test["properties"]["clause"] = {
        "description": "In a variant: what {clause} stands for in the sources of its limits.",
        "type": "string",
    }
    any_test = _reference("PlannedTest")
    plan["properties"]["test"]["items"] = {"allOf": [any_test], "anyOf": [{"required": ["id"]}, {"required": ["like"]}]}
    plan["properties"]["defaults"] = {
        "description": "What every test has unless it says otherwise.",
        "allOf": [any_test],
        "propertyNames": {"not": {"enum": ["like", "in"]}},
    }
    plan["properties"]["bases"] = {
        "description": "Tables that do not run, and that a test copies with `like`.",
        **_table_of(any_test),
    }
    plan["properties"]["variants"] = {
        "description": "A test with {variant} or {band} in its id is repeated for each, which gives it defaults.",
        **_table_of(any_test),
    }
    # TOML reads `device.depth_ms` as a table in a table.
    sweep = definitions["Matrix"]["properties"]["sweep"]
    sweep["additionalProperties"] = {"anyOf": [sweep["additionalProperties"], _table_of(sweep["additionalProperties"])]}


class _Generator(GenerateJsonSchema):
    """Writes draft 7, and describes each key with the docstring of its attribute.

    pydantic's `use_attribute_docstrings` would do the latter too, but reads the source whenever a model is imported.
    """

    def model_schema(self, schema: core_schema.ModelSchema) -> Schema:
        return _described(super().model_schema(schema), schema["cls"])

    def typed_dict_schema(self, schema: core_schema.TypedDictSchema) -> Schema:
        return _described(super().typed_dict_schema(schema), schema["cls"])

    def tuple_schema(self, schema: core_schema.TupleSchema) -> Schema:
        made = super().tuple_schema(schema)
        if "prefixItems" in made:
            made["items"] = made.pop("prefixItems")
        return made

    def dict_schema(self, schema: core_schema.DictSchema) -> Schema:
        made = super().dict_schema(schema)
        if "patternProperties" in made:
            made["additionalProperties"] = False
        return made

    def field_title_should_be_set(self, schema: object) -> bool:
        return False  # it would only repeat the key


class _TomlGenerator(_Generator):
    """TOML has no null: a key that may be None is left out."""

    def nullable_schema(self, schema: core_schema.NullableSchema) -> Schema:
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> Schema:
        made = super().default_schema(schema)
        # The default of a table is that of its keys, which may be None too.
        if made.get("default") is None or isinstance(made["default"], dict):
            made.pop("default", None)
        return made


def _described(schema: Schema, model: type) -> Schema:
    schema.pop("title", None)  # the name of a class means nothing to a user
    for base in reversed(model.__mro__):
        for name, text in _attribute_docstrings(base.__module__).get(base.__name__, {}).items():
            if name in schema["properties"]:
                schema["properties"][name]["description"] = text
    return schema


@cache
def _attribute_docstrings(module: str) -> dict[str, dict[str, str]]:
    """The docstrings of the attributes of each class in one of our modules."""
    if not module.startswith("voipbench."):
        return {}
    found: dict[str, dict[str, str]] = {}
    tree = ast.parse(inspect.getsource(sys.modules[module]))
    for node in (node for node in tree.body if isinstance(node, ast.ClassDef)):
        for statements in pairwise(node.body):
            match statements:
                case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(text))):
                    found.setdefault(node.name, {})[name] = " ".join(text.split())
    return found
