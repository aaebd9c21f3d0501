"""The command line and the API take their options from one declaration."""

import inspect
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from rfpca_cli import RFPCA, RfpcaError, accept, evaluate, refit, screen
from rfpca_cli.options import FitSettings, Flagging, PrepareSettings, ProjectSettings, ReadSettings, Resources
from rfpca_cli.options.declaring import options_of
from tests.support import ROOT, pictures, refused, rfpca

GROUPS = (FitSettings, Flagging, PrepareSettings, ProjectSettings, ReadSettings, Resources)
OPTIONS = [option for group in GROUPS for option in options_of(group)]
DECLARATION = """
    fresh: int = option(Section.READING, "N", "Newly declared.", default=1, **_whole_from(1))
"""


def flags_of(command):
    return set(re.findall(r"^  (?:-\w, )?(--[a-z-]+)", rfpca(command, "--help").out, re.MULTILINE))


def test_the_command_line_and_the_api_offer_every_declared_option():
    flags = flags_of("score") | flags_of("project")
    for option in OPTIONS:
        name = option.parameter or option.name
        offering = [each for each in (RFPCA, screen) if name in inspect.signature(each).parameters]
        assert option.flag in flags
        assert offering
        assert all(f"\n{name} : " in each.__doc__ for each in offering)


@pytest.mark.parametrize("function", [accept, evaluate, refit])
def test_a_function_takes_the_reading_options_of_its_command(function):
    flags = flags_of("fit" if function is refit else function.__name__)
    for option in options_of(ReadSettings):
        assert option.flag in flags
        assert option.name in inspect.signature(function).parameters


def test_both_refuse_a_value_in_the_same_words():
    with pytest.raises(RfpcaError) as caught:
        RFPCA(max_iter=0).fit(pictures(9))
    refused("fit", "a.npy", "-o", "model", "--max-iter", 0, saying=[caught.value.cause, caught.value.remedy])


def test_one_declaration_adds_an_option_to_both():
    shutil.copytree(ROOT / "rfpca_cli", "rfpca_cli")
    declarations = Path("rfpca_cli/options/__init__.py")
    docstring = f'"""{FitSettings.__doc__}"""\n'
    declarations.write_text(declarations.read_text("utf-8").replace(docstring, docstring + DECLARATION), "utf-8")

    def printed(*arguments):
        return subprocess.check_output([sys.executable, *arguments], text=True)

    assert re.search(r"--fresh N +Newly declared", printed("-m", "rfpca_cli", "fit", "--help"))
    script = "from rfpca_cli import RFPCA; print(RFPCA(fresh=3), 'Newly declared' in RFPCA.__doc__)"
    assert printed("-c", script) == "RFPCA(fresh=3) True\n"


@pytest.mark.parametrize(
    ("command", "absent"),
    [
        ("project", "--clean --pretrained --network --kinds --align --light-tolerance --signal --tile"),
        ("evaluate", "--pretrained"),
        ("accept", "--pretrained"),
    ],
)
def test_a_command_has_no_option_that_it_would_ignore(command, absent):
    assert flags_of(command).isdisjoint(absent.split())


@pytest.mark.parametrize("command", [[], ["detect"], ["fit"]])
def test_help_names_the_array_formats_before_any_option(command):
    introduction, _ = re.split("ptions:", rfpca(*command, "--help").out, maxsplit=1)
    assert "NPY" in introduction
    assert "HDF5" in introduction
