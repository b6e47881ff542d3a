"""The text of a loaded function, in a form that comments, layout and the version of Python do not change."""

import __future__

import ast
import dis
import linecache
import warnings
from collections.abc import Iterator
from functools import lru_cache
from importlib.machinery import SourceFileLoader
from types import CodeType, FunctionType

from mcs_sweep.errors import InputError

# Parts of a syntax tree that do not change what a function computes.
_IGNORED_FIELDS = {"annotation", "returns", "type_params", "kind", "ctx"}


@lru_cache(maxsize=4096)
def function_text(function: FunctionType, code: CodeType) -> str:
    """The syntax tree of the source that compiles to `code`, the function's loaded code.

    A function with no such source, as one typed at a prompt, gives its bytecode, which another Python changes.
    Raises InputError if its file has been edited since the import. The result is cached, so a later edit is harmless.
    """
    linecache.checkcache(code.co_filename)
    source = "".join(linecache.getlines(code.co_filename))  # linecache also holds a notebook's cells
    future_flags = code.co_flags & __future__.annotations.compiler_flag
    loaded = _bytecode(code)

    for compiled, definition in _functions_in(source, future_flags):
        if compiled.co_qualname == code.co_qualname and _bytecode(compiled) == loaded:
            return _syntax(definition) if definition else loaded

    # Other loaders, such as pytest's, rewrite the code, so that it never matches its source.
    is_plain_import = type(function.__globals__.get("__loader__")) is SourceFileLoader
    is_from_its_file = code.co_filename == function.__globals__.get("__file__")
    if source and is_plain_import and is_from_its_file:
        raise InputError(
            f"{code.co_qualname} in {code.co_filename} has been edited since it was imported, so its old code would "
            "run. Save the file, then reload its module or restart Python."
        )
    return loaded


def nested_code(code: CodeType) -> Iterator[CodeType]:
    """The code itself, and that of every function, class and comprehension inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)


@lru_cache(maxsize=32)
def _functions_in(source: str, future_flags: int) -> list[tuple[CodeType, ast.AST | None]]:
    """Each piece of code that the source compiles to, with its `def` or `lambda`. Nothing is run."""
    flags = future_flags | ast.PyCF_ALLOW_TOP_LEVEL_AWAIT
    try:
        with warnings.catch_warnings(action="ignore"):  # the import has shown them
            tree = ast.parse(source)
            # A file is compiled whole and a notebook's cell statement by statement, and their bytecode differs.
            units = [tree, *(ast.Module([statement], []) for statement in tree.body)]
            modules = [compile(unit, "", "exec", flags, dont_inherit=True) for unit in units]
    except (SyntaxError, ValueError):
        return []

    definitions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef | ast.Lambda)]
    functions: list[tuple[CodeType, ast.AST | None]] = []
    for module in modules:
        for code in nested_code(module):
            matches = (node for node in definitions if _defines(node, code))
            functions.append((code, next(matches, None)))
    return functions


def _defines(node: ast.FunctionDef | ast.Lambda, code: CodeType) -> bool:
    """Whether the code was compiled from this node."""
    if isinstance(node, ast.FunctionDef):
        first_line = node.decorator_list[0].lineno if node.decorator_list else node.lineno
        return first_line == code.co_firstlineno and node.name == code.co_name
    if node.lineno != code.co_firstlineno:
        return False
    # One line may hold several lambdas.
    starts = {(line, column) for line, _, column, _ in code.co_positions()}
    return (node.body.lineno, node.body.col_offset) in starts


def _syntax(node: object) -> str:
    """A syntax tree as text. Empty fields are left out, since each version of Python adds some."""
    if isinstance(node, list):
        items = [_syntax(item) for item in node if not _is_filler(item)]
        return f"[{', '.join(items)}]"
    if not isinstance(node, ast.AST):
        return ascii(node)
    fields = []
    for name, value in sorted(ast.iter_fields(node)):
        if isinstance(node, ast.JoinedStr):  # Python 3.12 pads some f-strings with empty text
            value = [piece for piece in value if getattr(piece, "value", None) != ""]
        if name not in _IGNORED_FIELDS and value not in (None, []):
            fields.append(f"{name}={_syntax(value)}")
    return f"{type(node).__name__}({', '.join(fields)})"


def _is_filler(node: object) -> bool:
    """Whether a statement does nothing: a docstring, `...` or `pass`."""
    is_bare_constant = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
    return is_bare_constant or isinstance(node, ast.Pass)


def _bytecode(code: CodeType) -> str:
    """Compiled code as text, without its line numbers and its docstring."""
    steps = []
    for step in dis.get_instructions(code):
        argument = code.co_consts[step.arg or 0] if step.opcode in dis.hasconst else step.argval
        if isinstance(argument, CodeType):
            argument = _bytecode(argument)
        elif isinstance(argument, frozenset):  # its order differs from process to process
            argument = sorted(map(ascii, argument))
        steps.append(f"{step.opname} {argument!a}")
    return ascii([code.co_varnames, code.co_argcount, code.co_exceptiontable, steps])
