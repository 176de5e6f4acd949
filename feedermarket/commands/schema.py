"""`feedermarket schema`"""

from feedermarket.commands import print_json


def schema_command() -> None:
    """Print the JSON Schema of a scenario, for editors."""
    from feedermarket.scenario.schema.reference import json_schema

    print_json(json_schema())
