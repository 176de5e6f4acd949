"""The options that end docs/reference/commands.md, from the commands' own declarations.

`python -m tests.commands.test_reference` brings the page up to date.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Literal, get_args, get_origin, get_type_hints

import typer

from feedermarket.cli import build_app

PAGE = Path(__file__).parents[2] / "docs" / "reference" / "commands.md"
MARKER = "<!-- The rest is generated from the commands, and a test keeps it current. -->"


def choices(hint) -> list[str]:
    if get_origin(hint) is Literal:
        return list(get_args(hint))
    return [choice for inner in get_args(hint) for choice in choices(inner)]


def row(parameter, hint) -> str:
    is_option = parameter.opts[0].startswith("-")
    words = [parameter.opts[0]] if is_option else []
    if hint is not bool:
        words.append(parameter.metavar or parameter.name.upper())
    meaning = [parameter.help]
    if listed := choices(hint):
        meaning.append("One of " + ", ".join(f"`{choice}`" for choice in listed) + ".")
    if default := parameter.default:
        meaning.append(f"Default: `{default:g}`." if isinstance(default, float) else f"Default: `{default}`.")
    return f"| `{' '.join(words)}` | {' '.join(meaning)} |"


def sections() -> Iterator[str]:
    app = build_app()
    commands = typer.main.get_command(app).commands
    for declared in app.registered_commands:
        command, hints = commands[declared.name], get_type_hints(declared.callback)
        yield f"### {declared.name}\n\n{command.help}"
        if rows := [row(parameter, hints[parameter.name]) for parameter in command.params]:
            yield "\n".join(["| Argument or option | Meaning |", "| --- | --- |", *rows])


def current_page() -> str:
    written = PAGE.read_text("utf-8").partition(MARKER)[0]
    return "\n\n".join([written + MARKER, *sections()]) + "\n"


def test_the_page_lists_every_option():
    assert PAGE.read_text("utf-8") == current_page(), "run: python -m tests.commands.test_reference"


if __name__ == "__main__":
    PAGE.write_text(current_page(), "utf-8")
