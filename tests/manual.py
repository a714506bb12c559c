"""Run a page of the manual from top to bottom, as a reader would, in the current folder."""

import re
import shlex
from pathlib import Path

from risnet.config.compose import load_config

ROOT = Path(__file__).parents[1]
STEP = re.compile(
    r"^    (?:risnet |python (train)\.py ?)((?:.*\\\n)*.*)"
    r"|(?:`([\w.]+)`:\n\n)?^```(python|text|yaml)\n((?s:.*?))^```",
    re.MULTILINE,
)
REQUIRED = {"simulate": "output"} | dict.fromkeys(("estimate", "configure", "track", "calibrate"), "input")


def check_options(line):
    name, *options = shlex.split(line, comments=True)
    options = [x for x in options if not x.startswith(("hydra", "--help"))]
    load_config(name, [*[f"{REQUIRED.get(name)}=p.npz"] * (name in REQUIRED), *options])


def follow(page, command, too_slow):
    """The names that the page's Python leaves. A block after "`FILE`:" is saved, and not run.

    Of the commands that match `too_slow`, only the options are checked.
    """
    names = {"__name__": __name__}
    for script, line, file, language, block in STEP.findall(page.read_text()):
        line = f"{script} {line}".replace("\\\n", " ").strip()
        if file:
            Path(file).write_text(block)
        elif language:
            exec(block, names)
        elif re.match(too_slow, line):
            check_options(line)
        else:
            command(*shlex.split(line, comments=True))
    return names
