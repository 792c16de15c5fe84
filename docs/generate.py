"""Writes the reference pages' generated parts: `python docs/generate.py`.

As plain Markdown they give each name's signature and summary. This is also an MkDocs hook, which hands those names to
mkdocstrings, so that the site has their whole docstrings.
"""

import inspect
import re
from functools import cached_property
from html import escape
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import typer

from jaxmsm.cli.commands import app

PAGES = sorted((Path(__file__).parent / "reference").glob("*.md"))
GENERATED = re.compile(r"^<!-- generated: (\S+) -->\n.*?(?=^<!-- generated|^## |\Z)", re.MULTILINE | re.DOTALL)
_ATTRIBUTES = re.compile(r"^Attributes\n-+\n(.*?)(?:\n\n|\Z)", re.MULTILINE | re.DOTALL)


def _option(option: Any) -> str:
    flags = ", ".join(f"`{flag}`" for flag in (*option.opts, *option.secondary_opts))
    default = "" if option.default is None or option.default is False else f"`{option.default}`"
    meaning = escape(option.help or "", quote=False).replace("|", r"\|")
    return f"| {flags} | {default} | {meaning} |"


def _options(rows: list[str]) -> str:
    return "\n".join(["| Option | Default | Meaning |", "|---|---|---|", *rows])


def _commands() -> str:
    """Each command's own options, and then once, those that most commands share."""
    commands = typer.main.get_command(app).commands
    rows = {
        name: [_option(each) for each in command.params if each.opts[0].startswith("-") and not each.hidden]
        for name, command in commands.items()
    }
    shared = [row for row in rows["fit"] if 2 * sum(row in own for own in rows.values()) > len(rows)]

    sections = [
        f"### jaxmsm {name}\n\n{command.help}\n\n{_options([row for row in rows[name] if row not in shared])}"
        for name, command in commands.items()
    ]
    return "\n\n".join([*sections, f"### Shared options\n\n`gmm` takes no model or fit options.\n\n{_options(shared)}"])


def _summary(documented: Any) -> str:
    return inspect.cleandoc(documented.__doc__).partition("\n")[0]


def _call(name: str, function: Any) -> str:
    own = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    bare = inspect.Signature([each.replace(annotation=each.empty) for each in own])
    return f"`{name}{bare}`"


def _members(owner: Any) -> str:
    """A table of those that have a docstring of ours."""
    rows = []
    for name in getattr(owner, "__all__", [name for name in dir(owner) if not name.startswith("_")]):
        member = getattr(owner, name)
        if isinstance(member, property | cached_property) or inspect.isclass(member):
            rows.append(f"| `{name}` | {_summary(member)} |")
        elif callable(member) and (getattr(member, "__module__", None) or "").startswith("jaxmsm"):
            rows.append(f"| {_call(name, member)} | {_summary(member)} |")
    return "\n".join(["| Member | Meaning |", "|---|---|", *rows]) if rows else ""


def _fields(documented: Any) -> str:
    section = _ATTRIBUTES.search(inspect.getdoc(documented) or "")
    lines = re.findall(r"^\w[\w, ]*\w|^\w", section[1], re.MULTILINE) if section else []
    names = [f"`{name}`" for line in lines for name in line.split(", ")]
    return f"Attributes: {', '.join(names)}." if names else ""


def _entry(path: str) -> str:
    found, name = resolve_name(path), path.rpartition(".")[2]
    if inspect.isfunction(found):
        parts = [_call(name, found), _summary(found)]
    else:
        is_called = "\nParameters\n" in inspect.cleandoc(found.__doc__)
        parts = [_call(name, found.__init__) if is_called else "", _summary(found), _fields(found), _members(found)]
    return "\n\n".join([f"### {name}", *filter(None, parts)])


def refreshed(page: str) -> str:
    def written(part: re.Match[str]) -> str:
        return f"<!-- generated: {part[1]} -->\n{_commands() if part[1] == 'commands' else _entry(part[1])}\n\n"

    return GENERATED.sub(written, page).rstrip("\n") + "\n"


def on_page_markdown(markdown: str, **_: Any) -> str:
    return GENERATED.sub(lambda part: part[0] if part[1] == "commands" else f"::: {part[1]}\n\n", markdown)


if __name__ == "__main__":
    for path in PAGES:
        path.write_text(refreshed(path.read_text("utf-8")), "utf-8")
