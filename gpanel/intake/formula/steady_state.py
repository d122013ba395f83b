"""What a formula's terms become once every series has settled, so that each equals its own lags."""

from __future__ import annotations

import ast

from gpanel.intake.formula.expressions import parse
from gpanel.intake.formula.transforms import TRANSFORMS


class _WithoutLags(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        if _called(node) in TRANSFORMS:
            return node  # its mean, scale or knots come from the lagged values, so it is another function
        if _called(node) == "lag" and node.args:
            return self.visit(node.args[0])
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        """A series less its own lag is a change, however it is written."""
        self.generic_visit(node)
        if isinstance(node.op, ast.Sub) and ast.dump(node.left) == ast.dump(node.right):
            return ast.Call(ast.Name("diff", ast.Load()), [node.left], [])
        return node


def _called(node: ast.AST) -> str | None:
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def settled(code: str) -> str:
    """``lag(np.log(x), 2)`` and ``np.log(lag(x))`` both give ``np.log(x)``."""
    return ast.unparse(_WithoutLags().visit(parse(code).body))


def canonical(code: str) -> str:
    """One spelling for all that settle alike, whether or not they stand in ``I()``."""
    node = parse(settled(code)).body
    while _called(node) == "I" and isinstance(node, ast.Call) and len(node.args) == 1:
        node = node.args[0]
    return ast.unparse(node)


def differenced(code: str) -> str | None:
    """The series whose change this is: ``x`` for ``lag(diff(x))``; None if it is no change."""
    node = parse(canonical(code)).body
    if _called(node) == "diff" and isinstance(node, ast.Call) and node.args:
        return canonical(ast.unparse(node.args[0]))
    return None
