"""Expressions as text, in PRISM's notation, for messages and reports."""

from __future__ import annotations

from jaxrare.model.trees import Tree, walk

_LONGEST = 400
_ATOM = 9
_INFIX = {
    "or": (" | ", 2),
    "and": (" & ", 3),
    "eq": ("=", 5),
    "ne": ("!=", 5),
    "lt": ("<", 5),
    "le": ("<=", 5),
    "add": ("+", 6),
    "mul": ("*", 7),
    "div": ("/", 7),
}


def to_text(root: Tree) -> str:
    """A readable form of `root`. Long parts are cut short, so it is not for parsing."""
    written: dict[Tree, tuple[str, int]] = {}

    def operand(node: Tree, binding: int) -> str:
        text, own = written[node]
        return text if own > binding else f"({text})"

    for node in walk([root]):
        args, binding = node.args, _ATOM
        if node.op == "const":
            text = str(node.value).lower()
        elif node.op in ("var", "param"):
            text = node.value
        elif node.op == "not":
            text, binding = "!" + operand(args[0], 8), 4
        elif node.op == "ite":
            text, binding = "{} ? {} : {}".format(*(operand(arg, 1) for arg in args)), 1
        elif node.op == "mul" and len(args) == 2 and written[args[1]][0] == "-1":
            text, binding = "-" + operand(args[0], 6), 8
        elif node.op in _INFIX:
            sign, binding = _INFIX[node.op]
            if node.op in ("lt", "le") and args[1].stateful and not args[0].stateful:
                sign, args = sign.replace("<", ">"), args[::-1]
            text = sign.join(operand(arg, binding) for arg in args).replace("+-", "-")
        else:
            name = getattr(node.value, "__name__", node.op)
            text = f"{name}({', '.join(written[arg][0] for arg in args)})"
        written[node] = (text if len(text) <= _LONGEST else text[:_LONGEST] + "...", binding)
    return written[root][0]
