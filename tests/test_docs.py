"""The manual's links lead somewhere, and the guide's examples do what their pages say.

The blocks of a page run from top to bottom, in a folder that holds a copy of `examples/`:

    sh       Each command must succeed. It is `feedermarket`, `python SCRIPT` or `cd`.
    python   The blocks of one page share their variables.
    yaml     A part of a scenario, which must pass `check` with ieee13 as its default feeder.
    text     What the block before it printed. `...` stands for any text.

A comment on the line above a block, which readers do not see, changes that:

    <!-- file NAME -->            The block is this file. It is saved, or must equal the one that exists.
    <!-- exit N -->               The commands must end with this status.
    <!-- writes NAME: TEXT -->    The commands must also leave this file, with this text in it.
    <!-- not run -->              The commands need Ray, an install or minutes, and are only parsed.
"""

import doctest
import os
import re
import runpy
import shlex
import shutil
from collections import Counter
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import pytest
import typer
import yaml

from feedermarket.cli import build_app, main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "NOTICE.md", *sorted((ROOT / "docs").rglob("*.md"))]
GUIDE = [ROOT / "README.md", *sorted((ROOT / "docs" / "guide").glob("*.md"))]
FENCED = re.compile(r"^(?:<!-- ([^\n]*) -->\n)?```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


class Block(NamedTuple):
    mark: str
    language: str
    body: str


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.relative_to(ROOT).as_posix())


def blocks(page):
    return [Block(*found) for found in FENCED.findall(page.read_text("utf-8"))]


def commands(block):
    lines = block.body.replace("\\\n", " ").splitlines()
    return [words for line in lines if (words := shlex.split(line, comments=True))]


def prose(page):
    return FENCED.sub("", page.read_text("utf-8"))


def anchors(page):
    """The anchors that GitHub gives to a page's headings. It numbers those that repeat."""
    seen = Counter()
    for heading in re.findall(r"^#+ (.*)", prose(page), re.MULTILINE):
        words = re.sub(r"\]\([^)]*\)", "", heading).strip().lower()
        anchor = re.sub(r"[^\w\- ]", "", words).replace(" ", "-")
        yield f"{anchor}-{seen[anchor]}" if seen[anchor] else anchor
        seen[anchor] += 1


def links(page):
    """The file and the anchor of each relative link and image."""
    for target in re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        if not re.match(r"[a-z]+:", target):
            path, _, anchor = unquote(target).partition("#")
            yield (page.parent / path).resolve() if path else page.resolve(), anchor


def broken_links(page):
    return [
        f"{path.name}#{anchor}"
        for path, anchor in links(page)
        if not path.exists() or (anchor and anchor not in anchors(path))
    ]


@each(PAGES)
def test_every_link_leads_somewhere(page):
    assert broken_links(page) == []


def test_a_missing_file_or_heading_is_a_broken_link(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# The `a.b` key\n## The `a.b` key\n```sh\n# Comment\n```\n"
        "[1](#the-ab-key) [2](page.md#the-ab-key-1) [3](https://example.org) `x[4](y)`\n"
        "[5](#comment) ![6](lost.png)\n"
    )
    assert broken_links(page) == ["page.md#comment", "lost.png#"]


def test_the_index_lists_every_page():
    index = ROOT / "docs" / "README.md"
    listed = {path for path, _ in links(index)}
    assert {page.resolve() for page in index.parent.rglob("*.md") if page != index} <= listed


@each(GUIDE)
def test_every_command_parses(page):
    for block in blocks(page):
        for program, *arguments in commands(block) if block.language == "sh" else ():
            if program == "feedermarket":
                group = typer.main.get_command(build_app())
            elif program == "ray":
                from ray.scripts.scripts import cli as group
            else:
                continue
            group.commands[arguments[0]].make_context(arguments[0], arguments[1:])  # Runs nothing.


@pytest.mark.slow
@each(GUIDE)
def test_the_examples_do_what_their_page_says(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "examples", tmp_path / "examples", ignore=shutil.ignore_patterns("results"))
    monkeypatch.chdir(tmp_path)
    variables, printed = {}, ""
    for block in blocks(page):
        if block.language == "text" and not block.mark:
            matches = doctest.OutputChecker().check_output(block.body, printed, doctest.ELLIPSIS)
            assert matches, f"The page quotes\n{block.body}\nbut the example printed\n{printed}"
        else:
            follow(block, variables)
            printed = re.sub(r" +\n", "\n", capsys.readouterr().out)


def follow(block, variables):
    """Do with a block what a reader would."""
    match block.language, block.mark.split(maxsplit=1):
        case "sh", ["not", "run"]:
            pass
        case "sh", []:
            run_commands(block)
        case "sh", ["exit", status]:
            run_commands(block, int(status))
        case "sh", ["writes", what]:
            run_commands(block)
            name, text = what.split(": ")
            assert text in Path(name).read_text("utf-8")
        case _, ["file", name] if Path(name).exists():
            assert Path(name).read_text("utf-8") == block.body
        case _, ["file", name]:
            Path(name).parent.mkdir(exist_ok=True)
            Path(name).write_text(block.body, "utf-8")
        case "python", []:
            exec(block.body, variables)
        case "yaml", []:
            feeder = "" if "feeder" in yaml.safe_load(block.body) else "feeder: {source: ieee13}\n"
            Path("part.yaml").write_text(feeder + block.body, "utf-8")
            assert exit_status(["check", "part.yaml"]) == 0, block.body
        case _:
            pytest.fail(f"No rule covers {block}")


def run_commands(block, status=0):
    for command in commands(block):
        match command:
            case ["feedermarket", *arguments]:
                assert exit_status(arguments) == status, command
            case ["python", script]:
                runpy.run_path(script, run_name="__main__")
            case ["cd", folder]:
                os.chdir(folder)
            case _:
                pytest.fail(f"No rule covers {command}")


def exit_status(arguments):
    with pytest.raises(SystemExit) as ended:
        main(arguments)
    return ended.value.code
