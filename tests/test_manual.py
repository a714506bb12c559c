"""The commands and the Python of the README and the docs run, each page from top to bottom."""

import re
import shutil
import subprocess
import sys

import pytest
from manual import ROOT, check_options, follow

import risnet

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.filterwarnings("ignore::risnet.ResultWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples(command, page):
    risnet.save_problem("p.mat", risnet.RicianScenario(M=16, K=3, T=40, phases="random").sample(2))
    names = follow(page, command, too_slow="train|bench|check|soak|sweep|.*outputs/train")
    if page.name == "trust.md":  # Its comments say what it prints.
        assert f"# {names['result'].reason[0]}\n" in page.read_text()
    for line in re.findall(r"`risnet ([a-z]+ [^`]*=[^`]*)`", page.read_text()):
        if not re.search("NAME|FILE|…", line):
            check_options(line)


@pytest.mark.slow
def test_a_broken_link_an_unlisted_name_an_unexplained_argument_and_bad_latex_fail_the_site(tmp_path):
    pytest.importorskip("sphinx")
    ignored = shutil.ignore_patterns("*.md", "img")
    docs = shutil.copytree(ROOT / "docs", tmp_path / "docs", ignore=ignored)
    (docs / "conf.py").write_text((docs / "conf.py").read_text() + "risnet.score.__doc__ = 'Of means.'\n")
    (docs / "index.md").write_text(
        "# A\n\n[b](gone.md) [c](#nowhere)\n\n```math\n\\nonsense\n```\n\n"
        "```{eval-rst}\n.. autofunction:: risnet.score\n```\n"
    )
    build = [sys.executable, "-m", "sphinx", "--fail-on-warning", docs, tmp_path / "site"]
    done = subprocess.run(build, capture_output=True, text=True)
    faults = "gone.md", "nowhere", "\\nonsense", "risnet.Joint is public", "does not explain truth"
    assert done.returncode and all(fault in done.stderr for fault in faults), done.stderr
