"""The rules of the code's layout that the layer contracts do not check."""

import ast
import inspect
import typing
from collections import Counter
from dataclasses import replace
from pathlib import Path

import pytest

import bigdemog as bd
from bigdemog.analyses.machinery.jacobian import Jacobian
from bigdemog.analyses.machinery.record import records
from bigdemog.analyses.machinery.result import Result, fields_of
from bigdemog.analyses.machinery.sensitivity import Sensitivity
from bigdemog.display import Displayed
from bigdemog.plots.catalogue import view_of_drawing

PACKAGE = Path(bd.__file__).parent
TREES = {str(path.relative_to(PACKAGE)): ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}


def returns_a_result(thing):
    kind = inspect.isfunction(thing) and inspect.unwrap(thing).__globals__.get(thing.__annotations__.get("return"))
    return inspect.isclass(kind) and issubclass(kind, Displayed) and kind is not bd.Model


@pytest.mark.parametrize("name", [name for name in bd.__all__ if returns_a_result(getattr(bd, name))])
def test_every_analysis_has_a_complete_record(name):
    module = getattr(bd, name).__module__
    assert name in records(), f"{name} has no record. End {module} with register(Analysis(...)): see CONTRIBUTING.md."
    assert hasattr(getattr(bd, name), "__wrapped__"), f"Put @checked(...) on {name}: see CONTRIBUTING.md."
    record = records()[name]
    gaps = list(record.gaps())
    assert not gaps, f"The record of {name}, in {module}, is incomplete: " + " Also, ".join(gaps)
    for figure, drawing in record.drawings().items():
        try:
            view_of_drawing(drawing)
        except (ImportError, AttributeError):
            pytest.fail(f"The figure {figure} of {name} names {drawing.function}, which bigdemog.plots does not have.")
        named = {"results.numbers": drawing.arguments[-1:], "results.field_by_state": [drawing.arguments[:1]]}
        for field in (field for fields in named.get(drawing.function, ()) for field in fields):
            assert field in fields_of(record.result), f"The figure {figure} of {name} draws {field}, which is no field."


def test_every_analysis_that_the_command_runs_is_exported():
    missing = [name for name, each in records().items() if each.applies and name not in bd.__all__]
    missing = [name for name in missing if "." not in records()[name].function.__qualname__]
    assert not missing, f"Add a line for {missing[0]} to bigdemog/__init__.pyi."


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"title": ""}, "no title"),
        ({"figures": {}}, "no figure"),
        ({"meanings": {}}, "generation_time has no meaning"),
        ({"ranked": ("rate",)}, "ranks rate"),
    ],
)
def test_a_gap_in_a_record_is_named(changes, message):
    assert message in " ".join(replace(records()["renewal"], **changes).gaps())


def test_no_module_reads_the_private_attributes_of_another():
    found = []
    for path, tree in TREES.items():
        nodes = list(ast.walk(tree))
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)} | {"_replace", "_getframe", "_exit"}
        own |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
        private = [node for node in nodes if isinstance(node, ast.Attribute) and node.attr[:1] == "_" != node.attr[1:2]]
        own |= {node.attr for node in private if ast.unparse(node.value) == "self"}
        found += [f"{path}:{node.lineno}: {ast.unparse(node)}" for node in private if node.attr not in own]
    assert not found, "Give the module that owns each a function for it."


def test_no_two_classes_share_a_name():
    names = Counter(node.name for tree in TREES.values() for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_no_folder_is_crowded():
    folders = Counter(str(Path(path).parent) for path in TREES)
    assert {folder: count for folder, count in folders.items() if count > 21} == {}


def test_derivatives_have_types():
    for method in (Result.sensitivity, Result.elasticity):
        assert typing.get_type_hints(method)["return"] == Sensitivity | Jacobian


def test_the_errors_are_exported():
    with pytest.raises(bd.InputError):
        bd.Ages(-1)
    with pytest.raises(bd.TooLargeError):
        bd.Model({"age": bd.Ages(10**14)}, survival=bd.Kernel(0.5))
    assert issubclass(bd.ConvergenceError, bd.BigdemogError)
