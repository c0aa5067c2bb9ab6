"""Reads the docstrings of a class's attributes, which Python does not keep."""

import ast
import inspect
from itertools import pairwise


def attribute_docs(kind: type) -> dict[str, str]:
    """Return the text below each annotated attribute that has one."""
    (definition,) = ast.parse(inspect.getsource(kind)).body
    return {
        attribute.target.id: inspect.cleandoc(below.value.value)
        for attribute, below in pairwise(definition.body)
        if isinstance(attribute, ast.AnnAssign) and isinstance(below, ast.Expr)
    }
