"""An MkDocs hook that writes the command line's reference from its own help."""

from html import escape
from typing import Any

import typer

from jaxmsm.cli.commands import app

MARK = "<!-- commands -->"


def _row(option: Any) -> str:
    flags = ", ".join(f"`{flag}`" for flag in (*option.opts, *option.secondary_opts))
    default = "" if option.default is None or option.default is False else f"`{option.default}`"
    meaning = escape(option.help or "").replace("|", r"\|")
    return f"| {flags} | {default} | {meaning} |"


def _table(rows: list[str]) -> str:
    return "\n".join(["| Option | Default | Meaning |", "|---|---|---|", *rows])


def reference() -> str:
    """Each command's own options, and then once, those that most commands share."""
    commands = typer.main.get_command(app).commands
    rows = {
        name: [_row(each) for each in command.params if each.opts[0].startswith("-") and not each.hidden]
        for name, command in commands.items()
    }
    shared = [row for row in rows["fit"] if 2 * sum(row in own for own in rows.values()) > len(rows)]

    sections = [
        f"### jaxmsm {name}\n\n{command.help}\n\n{_table([row for row in rows[name] if row not in shared])}"
        for name, command in commands.items()
    ]
    return "\n\n".join([*sections, f"### Shared options\n\n`gmm` takes no model or fit options.\n\n{_table(shared)}"])


def on_page_markdown(markdown: str, **_: Any) -> str:
    return markdown.replace(MARK, reference()) if MARK in markdown else markdown
