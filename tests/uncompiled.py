"""Runs `nnmint compile`, and prints the kernels that a run might still have to compile."""

import ast
import importlib
import inspect
import pkgutil

import nnmint_dask
from nnmint_dask._cli import main
from nnmint_dask._kernel_compiler import Kernel


def names_outside_kernels(node):
    """Yield the names that plain Python reads. A method may be a kernel too."""
    if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load):
        yield node.id
    if "kernel" not in map(ast.unparse, getattr(node, "decorator_list", ())):
        for child in ast.iter_child_nodes(node):
            yield from names_outside_kernels(child)


def uncompiled():
    """Being compiled within another kernel is not enough for one that Python calls too."""
    for found in pkgutil.walk_packages(nnmint_dask.__path__, "nnmint_dask."):
        module = importlib.import_module(found.name)
        kernels = {name: k for name, k in vars(module).items() if isinstance(k, Kernel)}
        called = set(names_outside_kernels(ast.parse(inspect.getsource(module))) if kernels else ())
        for name, kernel in kernels.items():
            if not (kernel.overloads or (kernel.as_callee and name not in called)):
                yield f"{kernel.__module__}.{kernel.__name__}".removeprefix("nnmint_dask.")


if __name__ == "__main__":
    main(["compile"], standalone_mode=False)
    for name in sorted(set(uncompiled())):
        print(name)
