"""Each public name can be used from its help alone."""

import doctest
import inspect
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import bigdemog as bd


def with_methods(name):
    thing = getattr(bd, name)
    members = [getattr(thing, each) for each in vars(thing) if each[0] != "_"] if inspect.isclass(thing) else []
    return [thing, *filter(inspect.isroutine, members)]


@pytest.mark.parametrize("name", bd.__all__)
def test_a_docstring_has_its_sections(name):
    thing = getattr(bd, name)
    text = inspect.getdoc(thing)
    assert "\nExamples\n--------\n>>>" in text
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return
    assert inspect.isclass(thing) or "\nReturns\n-------\n" in text
    listed = text.partition("\nParameters\n----------\n")[2].split("\n---")[0]
    names = {each.strip(" *") for line in listed.split("\n") if line[:1] != " " for each in line.split(",")}
    assert set(inspect.signature(thing).parameters) <= names


@pytest.mark.parametrize("name", bd.__all__)
def test_the_examples_print_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner, report = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE), []
    for thing in with_methods(name):
        known = {"bd": bd, "np": np, "Path": Path}
        examples = doctest.DocTestParser().get_doctest(inspect.getdoc(thing) or "", known, name, None, 0)
        runner.run(examples, out=report.append)
    plt.close("all")
    assert runner.tries and not runner.failures, "".join(report)
