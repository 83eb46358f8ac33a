"""Break each guard of the safety rule, the certificate and the radii, and see whether the tests notice.

    python benchmarks/mutate.py [FILE ...] [--function NAME]

A mutant is a source file with one change: a condition forced or a part of it dropped, `min` for `max`, a
plus for a minus, or a statement left out. Each is tested in a forked process that imports it in the file's
place, so the checkout is never written to. Kernels run as plain Python, since compiling each would take
longer than its tests. The exit status is 1 if a mutant survives that mutate.toml does not excuse.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import ast
import copy
import gc
import signal
import sys
import tomllib
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib import import_module
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import CodeType
from typing import Any, NoReturn

import numba
import numpy as np
import pytest

ROOT = Path(__file__).resolve().parents[1]
TARGETS = Path(__file__).with_suffix(".toml")
# Imported once, before the forks. None of isaccd may be, or its mutant would go unused.
SLOW_IMPORTS = ("hypothesis.stateful", "scipy.linalg", "scipy.special")
PYTEST_FLAGS = ("-x", "-q", "--assert=plain", "-p", "no:cacheprovider", "--hypothesis-profile=unshrunk")
# A mutant that takes this many times as long as the sound file is in a loop.
HANG_FACTOR = 5
OPPOSITES = {"min": "max", "max": "min", "minimum": "maximum", "maximum": "minimum"}


@dataclass(frozen=True)
class Mutant:
    """`name` has no line number, so that an excuse outlives edits elsewhere in the file."""

    name: str
    line: int
    tree: ast.Module


def replacements(node: ast.AST, is_condition: bool) -> Iterator[ast.AST]:
    """What may stand in the node's place."""
    if is_condition:
        yield ast.Constant(False)
        yield ast.Constant(True)
    match node:
        case ast.BoolOp(op, values):
            for dropped in values:
                kept = [value for value in values if value is not dropped]
                yield ast.BoolOp(op, kept) if len(kept) > 1 else kept[0]
        case ast.Compare(low, [first, second], [middle, high]):
            yield ast.Compare(low, [first], [middle])
            yield ast.Compare(middle, [second], [high])
        case ast.BinOp(left, ast.Add(), right):
            yield ast.BinOp(left, ast.Sub(), right)
        case ast.BinOp(left, ast.Sub(), right):
            yield ast.BinOp(left, ast.Add(), right)
        case ast.Call(ast.Name(name), arguments, keywords) if name in OPPOSITES:
            yield ast.Call(ast.Name(OPPOSITES[name], ast.Load()), arguments, keywords)
        case ast.Call(ast.Attribute(owner, name), arguments, keywords) if name in OPPOSITES:
            yield ast.Call(ast.Attribute(owner, OPPOSITES[name], ast.Load()), arguments, keywords)
        case ast.Assign([ast.Tuple(targets)], ast.Tuple(values)):
            for dropped, target in enumerate(targets):
                if isinstance(target, ast.Attribute):
                    kept = [ast.Tuple(_without(targets, dropped), ast.Store())]
                    yield ast.Assign(kept, ast.Tuple(_without(values, dropped), ast.Load()), lineno=0)
        case ast.Assign([ast.Attribute() | ast.Subscript(), *_]) | ast.AugAssign() | ast.Expr(ast.Call()):
            yield ast.Pass()


def _without(items: list[ast.expr], index: int) -> list[ast.expr]:
    return items[:index] + items[index + 1 :]


def conditions(function: ast.FunctionDef) -> list[ast.expr]:
    found = []
    for node in ast.walk(function):
        match node:
            case ast.If(test) | ast.IfExp(test) | ast.match_case(guard=ast.expr() as test):
                found.append(test)
            case ast.comprehension(ifs=tests):
                found += tests
    return found


def mutants(tree: ast.Module) -> Iterator[Mutant]:
    """Constructors are left alone: without one of their lines nothing runs at all."""
    functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]
    seen: set[ast.AST] = set()  # a nested function is walked twice
    for function in functions:
        if function.name == "__init__":
            continue
        tests = conditions(function)
        for node in ast.walk(function):
            if node in seen or not isinstance(node, ast.expr | ast.stmt):
                continue
            seen.add(node)
            for other in replacements(node, node in tests):
                name = f"{function.name}: {ast.unparse(node)} -> {ast.unparse(other)}"
                # deepcopy takes what its memo says is the copy of a node.
                changed = copy.deepcopy(tree, {id(node): copy.deepcopy(other)})
                yield Mutant(name, node.lineno, changed)


def uncompiled(function: Callable | None = None, **_options: object) -> Any:
    """Stands in for `njit`."""
    if function is None:
        return uncompiled
    vars(function)["py_func"] = function
    return function


def zeros_with_attributes(*arguments: Any, zeros: Any = np.zeros, **options: Any) -> Any:
    """Stands in for `np.zeros`, since kernels read a record's fields as attributes."""
    array = zeros(*arguments, **options)
    return array.view((np.record, array.dtype)) if array.dtype.names else array


def run_tests(path: Path, tree: ast.Module, tests: list[str], cpu_limit_s: int) -> NoReturn:
    """In the forked process."""
    code = compile(ast.unparse(tree), path, "exec")
    get_code = SourceFileLoader.get_code
    used = []

    def get_mutant(loader: SourceFileLoader, name: str) -> CodeType | None:
        if Path(loader.path).resolve() != path:
            return get_code(loader, name)
        used.append(name)
        return code

    SourceFileLoader.get_code = get_mutant
    numba.njit, np.zeros = uncompiled, zeros_with_attributes
    signal.setitimer(signal.ITIMER_PROF, cpu_limit_s)
    status = pytest.main([*PYTEST_FLAGS, *tests])
    if not used:
        print(f"the tests did not import {path}; is isaccd installed from this checkout?")
    sys.stdout.flush()
    os._exit(status if used else pytest.ExitCode.USAGE_ERROR)


def passes(path: Path, tree: ast.Module, tests: list[str], cpu_limit_s: int = 0) -> tuple[bool, float]:
    """Whether the tests pass with `tree` in the file's place, and their CPU time. A limit silences them."""
    sys.stdout.flush()
    if (child := os.fork()) == 0:
        if cpu_limit_s:
            silence = os.open(os.devnull, os.O_WRONLY)
            os.dup2(silence, sys.stdout.fileno())
            os.dup2(silence, sys.stderr.fileno())
        run_tests(path, tree, tests, cpu_limit_s)
    _, status, usage = os.wait4(child, 0)
    return status == 0, usage.ru_utime + usage.ru_stime


def try_file(file: str, target: dict[str, Any], function: str | None) -> Counter[str]:
    path, tests, excuses = ROOT / file, target["tests"], target.get("harmless", {})
    tree = ast.parse(path.read_text(encoding="utf-8"))
    sound, cpu_s = passes(path, tree, tests)
    if not sound:
        sys.exit(f"the tests of {file} fail with no change to it")
    unguarded = tuple(f"{name}:" for name in target.get("unguarded", ()))
    every = [mutant for mutant in mutants(tree) if not mutant.name.startswith(unguarded)]
    counts: Counter[str] = Counter()
    for mutant in every:
        if function is not None and not mutant.name.startswith(f"{function}:"):
            continue
        survived, _ = passes(path, mutant.tree, tests, 1 + round(HANG_FACTOR * cpu_s))
        if not survived:
            counts["caught"] += 1
        elif mutant.name in excuses:
            counts["harmless"] += 1
        else:
            counts["survived"] += 1
            print(f"{file}:{mutant.line}: SURVIVED {mutant.name}", flush=True)
    for name in excuses.keys() - {mutant.name for mutant in every}:
        print(f"{file}: {TARGETS.name} excuses a mutant that no longer exists: {name}")
    return counts


def main() -> int:
    targets = tomllib.loads(TARGETS.read_text(encoding="utf-8"))
    parser = argparse.ArgumentParser(description="Break each guard, and see whether the tests notice.")
    parser.add_argument("files", nargs="*", metavar="FILE", help=f"of {', '.join(targets)}; by default all")
    parser.add_argument("--function", help="only the mutants of this function")
    args = parser.parse_args()
    if unknown := [file for file in args.files if file not in targets]:
        parser.error(f"{TARGETS.name} names no tests for {unknown[0]}")
    os.chdir(ROOT)
    for name in SLOW_IMPORTS:
        import_module(name)
    gc.freeze()  # or each fork would go through all of that again
    survivors = 0
    for file in args.files or targets:
        counts = try_file(file, targets[file], args.function)
        survivors += counts["survived"]
        figures = ", ".join(f"{counts[kind]} {kind}" for kind in ("caught", "harmless", "survived"))
        print(f"{file}: {counts.total()} mutants, {figures}", flush=True)
    return 1 if survivors else 0


if __name__ == "__main__":
    sys.exit(main())
