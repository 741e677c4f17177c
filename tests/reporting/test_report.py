from html.parser import HTMLParser
from pathlib import Path

import pandas as pd
import pytest

import tbframe as tb
from common import EXAMPLES, sir

EVIL = '<script src="x">alert(1)</script> & </title> $body $\\frac$'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.text, self.tags, self.links = "", [], []
        self.feed(Path(path).read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.slow
def test_a_paper_has_everything_and_needs_no_network(cli):
    cli("report", "fatmawati2020")
    page = Page("fatmawati2020.html")
    for words in (
        "R0 = 7.254027",
        "10.9635",
        "1014.441",
        "dominated",
        "transmission rate",
        "model.toml",
    ):
        assert words in page.text
    assert page.tags.count("mfrac") > 20 and "script" not in page.tags
    assert page.tags.count("img") == 5 and "Not available" not in page.text
    assert all(link.startswith(("#", "data:image/png")) for link in page.links)


def test_markup_stays_text(tmp_path):
    split = tb.stratify(sir(), dimension="group", labels=[EVIL, "b"])
    entry = {"value": 0.5, "description": EVIL, "unit": EVIL, "source": EVIL}
    model = split.replace(
        name=EVIL, description=EVIL, citation=EVIL, parameters={**split.parameters, "beta": entry}
    )
    tb.report(model, tmp_path / "a.html", extras=[EVIL, pd.DataFrame({EVIL: [EVIL]})])
    page = Page(tmp_path / "a.html")
    assert "script" not in page.tags and page.text.count(EVIL) >= 9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("simulate rohaeti2015 --set beta=0.001", "R0 = 14.81481"),
        ("sweep rohaeti2015 --grid beta=0.001,0.002 --summaries peak", "The result varies beta"),
        ("analyze rohaeti2015 --bifurcation beta", "forward"),
        ("verify rohaeti2015", "not reproduced"),
        ("control examples/sir-stockpile.toml --intervals 9", "continuum"),
        (
            "fit rohaeti2015 examples/indonesia.csv --where year=2000:2009 "
            "--observe I=e_inc_100k --estimate beta=0:1 --estimate I=1:2",
            "sits on a bound",
        ),
    ],
)
def test_saved_results(cli, command, words):
    Path("examples").symlink_to(EXAMPLES)
    cli(*command.split(), "-o", "result.nc")
    cli("report", "result.nc", "-o", "result.html")
    assert words in Page("result.html").text
