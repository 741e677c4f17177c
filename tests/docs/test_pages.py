"""Runs the examples of each page in order, in one folder and one namespace.

A `python` block is executed, a `console` block's `$ tbframe` lines are run, and a `toml` block that
opens with `# NAME.toml` is written to that file.
"""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from common import DATA, EXAMPLES, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|console|toml)\n(.*?)^```", re.M | re.S)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
)
def test_examples_run(page, cli, fresh_registry):
    shutil.copytree(EXAMPLES, "examples")
    for path in DATA.glob("*/*.csv"):
        Path(path.name).symlink_to(path)
    namespace = {}
    for language, code in BLOCK.findall(page.read_text()):
        if "west-java-cases.csv" in code and not DATA.is_dir():
            pytest.skip("the publishers' files are not here")
        if language == "python":
            exec(compile(code, str(page), "exec"), namespace)
        elif language == "toml" and (name := re.match(r"# (\S+\.toml)", code)):
            Path(name[1]).write_text(code)
        elif language == "console":
            for line in re.findall(r"^\$ tbframe (.*)", code.replace("\\\n", ""), re.M):
                cli(*shlex.split(line, comments=True))


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(
    "term",
    [
        *("basic reproduction number", "confidence interval", "maximum likelihood"),
        *("identifiability", "MCMC", "Pontryagin", "DOP853", "stochastic"),
    ],
)
def test_a_search_for_a_usual_term_finds_a_page_about_it(term):
    pages = [page for page in PAGES[1:] if page.name not in ("glossary.md", "architecture.md")]
    assert any(term in " ".join(page.read_text().split()) for page in pages)
