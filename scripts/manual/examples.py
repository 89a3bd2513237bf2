"""Run the examples of the manual. As a script, it writes their output back into the pages.

Each page runs from top to bottom, in an empty folder. The language of a block says what it is:

    python, sh    It is run. A `text` block straight after it shows what it prints.
    yaml          It is a file, which its first line names in a comment.
    bash          It installs something or takes long, and is not run.

A picture in `images/tutorials/` is the file of that name that its page's examples write.
"""

import io
import re
import shlex
import shutil
import subprocess
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path
from typing import Any

from torch_stgp.cli import main
from torch_stgp.support.atomic import replacing

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

_EXAMPLE = re.compile(
    r"^```(?P<language>python|sh|yaml)\n(?P<code>.*?)^```\n(?:\n```text\n(?P<shown>.*?)^```\n)?",
    re.MULTILINE | re.DOTALL,
)


def _run_in_shell(line: str) -> None:
    words = shlex.split(line, comments=True)
    if words[0] != "stgp":
        print(subprocess.check_output(line, shell=True, text=True), end="")
    elif status := main(words[1:]):  # in this process, which has loaded torch already
        raise RuntimeError(f"{line!r} ended with the status {status}.")


def _run(language: str, code: str, namespace: dict[str, Any]) -> None:
    if language == "python":
        exec(code, namespace)
    elif language == "yaml":
        Path(code.split()[1]).write_text(code, encoding="utf-8")
    else:
        for line in code.splitlines():
            _run_in_shell(line)


def rerun(text: str) -> str:
    """Run a page in the current folder. Returns it with the output that its examples now give."""
    namespace = {"__name__": "example"}

    def renewed(example: re.Match[str]) -> str:
        if example["shown"] is None:
            _run(example["language"], example["code"], namespace)
            return example[0]
        with redirect_stdout(io.StringIO()) as printed:
            _run(example["language"], example["code"], namespace)
        return text[example.start() : example.start("shown")] + printed.getvalue() + "```\n"

    return _EXAMPLE.sub(renewed, text)


def pictures_of(page: Path) -> list[Path]:
    """Those that the page's own examples draw."""
    links = re.findall(r"\]\(([./]*images/tutorials/.*?)\)", page.read_text(encoding="utf-8"))
    return [page.parent / link for link in links]


def refresh(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    if not any(example["shown"] is not None for example in _EXAMPLE.finditer(text)):
        return
    print(f"Running {page.relative_to(ROOT)}")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        text = rerun(text)
        for picture in pictures_of(page):
            with replacing(picture) as temporary:
                shutil.copyfile(picture.name, temporary)
    with replacing(page) as temporary:
        Path(temporary).write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for each in PAGES:
        refresh(each)
