"""The docstrings of the public names: their examples run, and each function's says what it takes and gives."""

import doctest
import importlib
import inspect
import re

import pytest

PACKAGES = ("analysis", "harness", "netem", "profiles", "rtp", "scenarios")


def exported(is_wanted):
    modules = {package: importlib.import_module(f"voipbench.{package}") for package in PACKAGES}
    return [
        pytest.param(module, getattr(module, name), id=f"{package}.{name}")
        for package, module in modules.items()
        for name in module.__all__
        if is_wanted(getattr(module, name))
    ]


def own_docstrings(thing):
    """Its docstring, and for a class those of the public methods and properties that voipbench gives it."""
    yield thing.__name__, thing.__doc__
    for owner in inspect.getmro(thing) if inspect.isclass(thing) else ():
        for name, member in vars(owner).items() if owner.__module__.startswith("voipbench.") else ():
            if not name.startswith("_") and (inspect.isroutine(member) or isinstance(member, property)):
                yield f"{owner.__name__}.{name}", member.__doc__


def section(text, title):
    found = re.search(rf"^{title}:\n((?: +.*\n|\n)+)", text + "\n", re.MULTILINE)
    return found[1] if found else ""


@pytest.mark.parametrize(
    ("package", "thing"), exported(lambda thing: inspect.isclass(thing) or inspect.isfunction(thing))
)
def test_a_public_name_has_a_docstring_whose_examples_run(package, thing):
    """An example sees only its package's public names."""
    assert thing.__doc__ and not thing.__doc__.startswith(f"{thing.__name__}("), "a dataclass's own does not count"
    for name, text in own_docstrings(thing):
        names, report = {name: getattr(package, name) for name in package.__all__}, []
        examples = doctest.DocTestParser().get_doctest(text or "", names, name, None, 0)
        outcome = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(examples, out=report.append)
        assert not outcome.failed, "".join(report)


@pytest.mark.parametrize(("package", "function"), exported(inspect.isfunction))
def test_a_public_function_gives_its_arguments_its_result_and_an_example(package, function):
    text, signature = inspect.getdoc(function), inspect.signature(function)
    described = re.findall(r"\w+", " ".join(re.findall(r"^    ([\w*][\w*, ]*):", section(text, "Args"), re.MULTILINE)))
    assert [name for name in signature.parameters if name not in described] == []
    assert section(text, "Returns") or signature.return_annotation in (None, "None")
    assert ">>>" in section(text, "Examples?")
