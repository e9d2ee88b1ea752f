"""`help()` explains every public name and parameter, and its examples run."""

import doctest
import inspect
import re
import typing

import pytest

import cdesb_dask
from cdesb_dask import PhotoZ, diagnostics
from cdesb_dask.cluster.choice import working_alone
from cdesb_dask.options import groups
from cdesb_dask.options.docstrings import documents_options
from cdesb_dask.options.parsing import declarations, flag
from cdesb_dask.rail import CDESBEstimator, CDESBInformer, CDESBSummarizer

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (cdesb_dask, diagnostics)
    for name in module.__all__
    if not name.startswith("_")
}
PUBLIC |= {
    f"PhotoZ.{name}": getattr(PhotoZ, name)
    for name in vars(PhotoZ)
    # scikit-learn itself adds methods such as `set_fit_request`.
    if not (name.startswith("_") or name.endswith("_request"))
}
FUNCTIONS = [name for name, member in PUBLIC.items() if inspect.isroutine(member)]
OPTIONS = {
    name: declared.option
    for group in (groups.RunOptions, groups.ClusterOptions, groups.PluginOptions)
    for name, declared in declarations(group).items()
}


def explained(documented, *headings):
    """Return the names that have a description in these numpydoc sections of a docstring."""
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}$", inspect.getdoc(documented), flags=re.MULTILINE)
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    text = "\n".join(sections.get(heading, "") for heading in headings)
    entries = re.findall(r"^(\S.*)\n +\S", text, re.MULTILINE)
    return {name.strip("* ") for entry in entries for name in entry.split(" : ")[0].split(",")}


def parameters(function):
    """Return the names that a function takes, those of a group of options included."""
    names = set()
    for name, parameter in inspect.signature(function).parameters.items():
        is_group = typing.get_origin(parameter.annotation) is typing.Unpack
        if is_group and function is not PhotoZ.set_params:  # that one refers to the class
            names |= set(declarations(*typing.get_args(parameter.annotation)))
        elif name != "self":
            names.add(name)
    return names


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_a_docstring(name):
    docstring = PUBLIC[name].__doc__
    assert docstring
    assert not docstring.startswith(f"{PUBLIC[name].__name__}(")  # as a dataclass makes one up


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_explains_its_parameters_and_what_it_returns(name):
    function = PUBLIC[name]
    assert explained(function, "Parameters", "Other Parameters") == parameters(function)
    assert explained(function, "Returns")


def test_photoz_explains_its_options_and_attributes(small_job):
    assert explained(PhotoZ, "Parameters") == set(PhotoZ().get_params())
    learned = {name for name in vars(PhotoZ.load(small_job.model)) if name.endswith("_")}
    assert explained(PhotoZ, "Attributes") == learned


@pytest.mark.parametrize("stage", [CDESBInformer, CDESBEstimator, CDESBSummarizer])
def test_a_rail_stage_explains_its_options(stage):
    assert explained(stage, "Parameters") == set(stage.config_options)


def test_an_options_help_is_in_sentences_and_names_only_flags_that_exist():
    flags = {flag(name) for name in OPTIONS}
    for name, option in OPTIONS.items():
        assert re.fullmatch(r"[A-Z].*\.", option.help), name
        assert set(re.findall(r"--[a-z-]+", option.help)) <= flags, name


def test_a_docstring_that_python_has_stripped_is_left_so():
    assert documents_options(groups.SeedOptions)(lambda: None).__doc__ is None


@pytest.mark.slow
def test_the_examples_run(tmp_path, monkeypatch):
    """They share one session, since the later ones use what the example of `run` wrote."""
    monkeypatch.chdir(tmp_path)
    names = ["run", "fit", "predict", "nz", "assess", "ingest", "simulate", "export", "info"]
    names += ["open_result", "PhotoZ", "InputError"]
    session = {}
    for name in names:
        docstring = inspect.getdoc(getattr(cdesb_dask, name))
        examples = doctest.DocTestParser().get_doctest(docstring, session, name, None, 0)
        assert examples.examples, name
        with working_alone():  # a fit on threads would take twice the time
            assert not doctest.DocTestRunner().run(examples, clear_globs=False).failed, name
        session = examples.globs
