"""Every public name is documented and typed, and the examples in its docstring run."""

import doctest
import inspect
import re
import types

import pytest
from numpydoc.docscrape import NumpyDocString

import tbframe as tb
from common import ROOT

PUBLIC = {
    f"{module.__name__}.{name}": thing
    for module in (tb, tb.plot)
    for name in module.__all__
    if isinstance(thing := getattr(module, name), type | types.FunctionType)
}
METHODS = {
    f"{kind.__name__}.{name}": member
    for kind in (tb.Model, tb.Stepper)
    for name, member in inspect.getmembers(kind, inspect.isfunction)
    if not name.startswith("_")
}
CALLABLES = {n: f for n, f in (PUBLIC | METHODS).items() if not n.endswith(("Error", "Warning"))}


@pytest.mark.parametrize("name", CALLABLES)
def test_each_argument_and_the_result_are_documented(name):
    signature, doc = inspect.signature(CALLABLES[name]), NumpyDocString(CALLABLES[name].__doc__)
    documented = [each.name.lstrip("*") for each in doc["Parameters"] if each.desc]
    assert documented == [argument for argument in signature.parameters if argument != "self"]
    assert bool(doc["Returns"]) == (signature.return_annotation not in (None, "None"))


@pytest.mark.parametrize("name", CALLABLES)
def test_no_argument_has_the_type_any(name):
    arguments = inspect.signature(CALLABLES[name]).parameters.values()
    written = [each.annotation for each in arguments if each.name != "self"]
    assert all(isinstance(text, str) and not re.search(r"\bAny\b", text) for text in written)


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch, fresh_registry):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted and not failed


def test_the_reference_lists_every_name():
    listed = set((ROOT / "docs" / "reference.md").read_text().split())
    assert [name for name in PUBLIC if name.removeprefix("tbframe.") not in listed] == []
