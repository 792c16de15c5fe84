"""Every public name has a NumPy-style docstring that is complete, and a place in the reference."""

import dataclasses
import inspect
import re
import runpy

import public
import pytest
import typer
from conftest import ROOT

import jaxmsm
from jaxmsm.cli.commands import app

MAIN = "read_returns fit fit_many fit_portfolio backtest select_k load evaluate loglik filter simulate maximize predict"
MAIN += " MSM Trainable Factor FitResult.forecast FitResult.risk FitResult.update"


def entries(documented, title):
    """The lines of that section that name something, each with the description under it."""
    section = re.search(rf"^{title}\n-+\n(.*?)(?:\n\n|\Z)", inspect.getdoc(documented) or "", re.MULTILINE | re.DOTALL)
    found = re.findall(r"^(\S.*)\n?((?: +.*\n?)*)", section[1] if section else "", re.MULTILINE)
    assert all(description.strip() for _, description in found), f"an entry of {title} has no description"
    return [name for line, _ in found for name in line.partition(" : ")[0].split(", ")]


def has_summary(documented):
    """An inherited or generated docstring does not count."""
    return bool(re.match(r"(?!\w+\().{10,}", documented.__doc__ or ""))


@pytest.mark.parametrize("name", public.FUNCTIONS)
def test_a_function_gives_each_argument_and_what_comes_back(name):
    function = public.FUNCTIONS[name]
    assert has_summary(function)
    assert sorted(entries(function, "Parameters")) == sorted(public.arguments(function))
    assert bool(entries(function, "Returns")) == (inspect.signature(function).return_annotation is not None)


@pytest.mark.parametrize("name", public.CLASSES)
def test_a_class_gives_each_argument_and_field(name):
    kind = public.CLASSES[name]
    assert has_summary(kind)
    arguments = entries(kind, "Parameters")
    assert sorted(arguments) == sorted(public.arguments(kind) if name in public.CONSTRUCTED else [])

    fields = [each.name for each in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    described = {*arguments, *entries(kind, "Attributes")}
    lacking = [field for field in getattr(kind, "_fields", fields) if field[0] != "_" and field not in described]
    assert lacking == [] or name == "State"


def test_each_property_and_error_says_what_it_is():
    documented = public.PROPERTIES | {name: getattr(jaxmsm.errors, name) for name in jaxmsm.errors.__all__}
    assert len(documented) > 80
    assert [name for name, each in documented.items() if not has_summary(each)] == []


def test_the_main_names_have_examples():
    assert [name for name in MAIN.split() if ">>>" not in (public.FUNCTIONS | public.CLASSES)[name].__doc__] == []


def test_the_reference_has_every_name_and_option_as_they_are_now():
    generator = runpy.run_path(str(ROOT / "docs" / "generate.py"))
    pages = {page.name: page.read_text("utf-8") for page in generator["PAGES"]}
    assert [name for name, text in pages.items() if generator["refreshed"](text) != text] == [], "run make manual"

    whole = "".join(pages.values())
    listed = {path.rpartition(".")[2] for path in re.findall(r"^::: (\S+)", generator["on_page_markdown"](whole), re.M)}
    assert listed == {*jaxmsm.__all__, *public.CLASSES}
    members = {name.partition(".")[2] for name in (public.FUNCTIONS | public.PROPERTIES) if "." in name}
    assert [name for name in members if not re.search(rf"\| `{name}[`(]", whole)] == []

    options = [option for command in typer.main.get_command(app).commands.values() for option in command.params]
    flags = {flag for option in options for flag in option.opts if flag.startswith("-")}
    assert [flag for flag in flags if not re.search(rf"[|,] `{flag}`", whole)] == []
