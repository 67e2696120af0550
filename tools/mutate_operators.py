"""The small faults that tools/mutate.py plants in a source file."""

import ast
import copy
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeVar

_Node = TypeVar("_Node", bound=ast.AST)
_COMPARISONS: dict[type, tuple[type[ast.cmpop], ...]] = {
    ast.Lt: (ast.LtE, ast.GtE),
    ast.LtE: (ast.Lt, ast.Gt),
    ast.Gt: (ast.GtE, ast.LtE),
    ast.GtE: (ast.Gt, ast.Lt),
    ast.Eq: (ast.NotEq,),
    ast.NotEq: (ast.Eq,),
    ast.Is: (ast.IsNot,),
    ast.IsNot: (ast.Is,),
    ast.In: (ast.NotIn,),
    ast.NotIn: (ast.In,),
}
_ARITHMETIC: dict[type, type[ast.operator]] = {
    ast.Add: ast.Sub,
    ast.Sub: ast.Add,
    ast.Mult: ast.Div,
    ast.Div: ast.Mult,
    ast.FloorDiv: ast.Mult,
    ast.Mod: ast.Mult,
    ast.Pow: ast.Mult,
}
_PAIRS = {"min": "max", "minimum": "maximum", "argmin": "argmax", "any": "all"}
_OPPOSITES = _PAIRS | {second: first for first, second in _PAIRS.items()}
_SIMPLE = (ast.Assign, ast.AnnAssign, ast.AugAssign, ast.Expr, ast.Return, ast.Raise, ast.Delete)


@dataclass(frozen=True)
class Mutant:
    # A function's qualified name, or a constant's name, and its whole definition with the fault in it.
    owner: str
    source: str
    # "before => after", numbered if the owner has it more than once.
    change: str
    # The statement's first line, and every line that shows a test to have reached it.
    line: int
    lines: range


def mutants(source: str) -> Iterator[Mutant]:
    for owner, definition in _definitions(ast.parse(source)):
        seen: Counter[str] = Counter()
        for parent, node, statement in _walk(definition, definition):
            # A bare number or string would not say which one is meant.
            shown = parent if isinstance(node, ast.Constant) and not _has_block(parent) else node
            variants = list(_variants(node))
            if isinstance(parent, ast.If) and node is parent.test:
                variants += [ast.Constant(True), ast.Constant(False)]
            for variant in variants:
                after = "deleted" if _has_block(variant) else ast.unparse(_replaced(shown, node, variant))
                change = f"{ast.unparse(shown)} => {after}"
                seen[change] += 1
                change += f" #{seen[change]}" if seen[change] > 1 else ""
                lines = range(statement.lineno, (statement.end_lineno or 0) + 1)
                if not isinstance(definition, ast.FunctionDef):
                    lines = range(source.count("\n") + 1)
                faulty = ast.unparse(_replaced(definition, node, variant))
                yield Mutant(owner, faulty, change, statement.lineno, lines)


def originals(source: str) -> Iterator[Mutant]:
    """Every definition with no fault in it, as a control."""
    for owner, definition in _definitions(ast.parse(source)):
        yield Mutant(owner, ast.unparse(definition), "unchanged", definition.lineno, range(0))


def _definitions(tree: ast.Module | ast.ClassDef, prefix: str = "") -> Iterator[tuple[str, ast.stmt]]:
    for node in tree.body:
        if isinstance(node, ast.ClassDef):
            yield from _definitions(node, f"{prefix}{node.name}.")
        elif isinstance(node, ast.FunctionDef):
            yield prefix + node.name, node
        elif isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) != "TYPE_CHECKING":
            yield prefix + ast.unparse(node.targets[0]).strip("()"), node


def _walk(parent: ast.AST, statement: ast.stmt) -> Iterator[tuple[ast.AST, ast.AST, ast.stmt]]:
    """Each node with its parent and its statement, without annotations, docstrings and messages."""
    skipped = [getattr(parent, field, None) for field in ("annotation", "returns", "exc")]
    for node in ast.iter_child_nodes(parent):
        if node not in skipped and not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
            inner = node if isinstance(node, ast.stmt) else statement
            yield parent, node, inner
            yield from _walk(node, inner)


def _variants(node: ast.AST) -> Iterator[ast.AST]:
    if isinstance(node, (*_SIMPLE, ast.Break, ast.Continue)):
        # Never run, but still there, so that every name keeps its scope.
        yield ast.If(ast.Constant(False), [node], [])
    match node:
        case ast.Compare(left, ops, comparators):
            for index, op in enumerate(ops):
                for other in _COMPARISONS[type(op)]:
                    yield ast.Compare(left, [*ops[:index], other(), *ops[index + 1 :]], comparators)
        case ast.BinOp(left, operator, right) if type(operator) in _ARITHMETIC:
            yield ast.BinOp(left, _ARITHMETIC[type(operator)](), right)
        case ast.AugAssign(target, operator, value) if type(operator) in _ARITHMETIC:
            yield ast.AugAssign(target, _ARITHMETIC[type(operator)](), value)
        case ast.BoolOp(joint, values):
            yield ast.BoolOp(ast.Or() if isinstance(joint, ast.And) else ast.And(), values)
            for value in values:
                rest = [kept for kept in values if kept is not value]
                yield ast.BoolOp(joint, rest) if rest[1:] else rest[0]
        case ast.UnaryOp(_, operand):
            yield operand
        case ast.IfExp(_, body, orelse):
            yield from (body, orelse)
        case ast.Call(ast.Name(name) | ast.Attribute(_, name) as function, arguments, keywords):
            if name in _OPPOSITES:
                opposite = ast.unparse(function).removesuffix(name) + _OPPOSITES[name]
                yield ast.Call(ast.parse(opposite, mode="eval").body, arguments, keywords)
            if name == "abs" or (name in _OPPOSITES and len(arguments) == 2):
                yield from arguments
        case ast.Constant(bool(flag)):
            yield ast.Constant(not flag)
        case ast.Constant(str(text)):
            yield ast.Constant(text + "?")
        case ast.Constant(int(number) | float(number)):
            yield from map(ast.Constant, _neighbours(number))


def _neighbours(number: float) -> list[float]:
    """One either way for a small whole number, and a tenth either way for any other."""
    if number < 10 and number == int(number):
        return [number + 1, number - 1] if number else [number + 1]
    return [type(number)(float(f"{number * share:.6g}")) for share in (1.1, 0.9)]


def _has_block(node: ast.AST) -> bool:
    return isinstance(node, ast.stmt) and hasattr(node, "body")


def _replaced(tree: _Node, old: ast.AST, new: ast.AST) -> _Node:
    """A copy of the tree with one node replaced: deepcopy is told that `new` is its copy of `old`."""
    return copy.deepcopy(tree, {id(old): new})
