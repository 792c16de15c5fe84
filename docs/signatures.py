"""Show the keywords that a function lists in its signature at run time, where its source has only `**shorthand`."""

import inspect
from typing import Any

import griffe


class RuntimeSignatures(griffe.Extension):
    def on_function(self, *, func: griffe.Function, **_: Any) -> None:
        if not {"shorthand", "changes"} & {each.name for each in func.parameters}:
            return
        written = [each for each in func.parameters if each.kind is not griffe.ParameterKind.var_keyword]
        if len(written) == len(func.parameters):
            return
        shown = inspect.signature(griffe.dynamic_import(func.path)).parameters.values()
        added = (
            griffe.Parameter(
                each.name,
                annotation="Any" if each.annotation is each.empty else inspect.formatannotation(each.annotation),
                kind=griffe.ParameterKind.keyword_only,
                default="..." if each.default is ... else repr(each.default),
            )
            for each in shown
            if each.name not in func.parameters and each.kind is each.KEYWORD_ONLY
        )
        func.parameters = griffe.Parameters(*written, *added)
