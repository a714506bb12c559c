"""The commands and the Python examples of the README and the docs run, each page from top to bottom."""

import re
import shlex
from pathlib import Path

import pytest

import risnet
from risnet.config.compose import load_config

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# These take minutes, so only their options are checked. The pages ELSEWHERE have tests of their own.
SLOW = re.compile(r"train|bench|check|soak|sweep|.*outputs/train")
ELSEWHERE = ("extending.md", "sionna.md")
EXAMPLE = re.compile(r"^    risnet ((?:.*\\\n)*.*)|^```(python|csv|yaml)\n((?s:.*?))^```", re.MULTILINE)


def check_options(line):
    name, *options = shlex.split(line.replace("\\\n", " "), comments=True)
    required = {
        "simulate": "output",
        "estimate": "input",
        "configure": "input",
        "track": "input",
        "calibrate": "input",
    }
    options = [x for x in options if not x.startswith(("hydra", "--help"))]
    load_config(name, [*[f"{required.get(name)}=p.npz"] * (name in required), *options])


@pytest.mark.filterwarnings("ignore::risnet.ResultWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples(command, page):
    text, names = page.read_text(), {}
    scenario = risnet.RicianScenario(M=16, K=3, T=40, phases="random")
    risnet.save_problem("p.mat", scenario.sample(2))
    for line, language, block in EXAMPLE.findall(text):
        if line and SLOW.match(line):
            check_options(line)
        elif line:
            command(*shlex.split(line, comments=True))
        elif language != "python":
            Path({"csv": "paths.csv", "yaml": "mine.yaml"}[language]).write_text(block)
        elif page.name not in ELSEWHERE:
            exec(block, names)
    for line in re.findall(r"`risnet ([a-z]+ [^`]*=[^`]*)`", text):
        if not re.search("NAME|FILE|…", line):
            check_options(line)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE) if anchor else []
        assert not anchor or anchor in [
            re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in titles
        ], anchor
