import sys

import pytest
from click.testing import CliRunner
from hypothesis import settings

import tbframe as tb
from common import ROOT
from tbframe.cli import main
from tbframe.plugin import registry

sys.path.append(str(ROOT))  # For the benchmarks; last, so as not to hide an installed tbframe.
settings.register_profile("quick", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture
def fatmawati():
    return tb.load_model("fatmawati2020")


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Runs the command in an empty folder, and checks how it exits."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0):
        result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    return run


@pytest.fixture
def fresh_registry(monkeypatch):
    monkeypatch.setattr(registry, "_registry", None)
