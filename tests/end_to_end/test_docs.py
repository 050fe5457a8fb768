"""Runs the examples in the README and the manual, one page at a time, in an empty folder.

- The ```python blocks of a page share a namespace.
- In a ```console block, each line that starts with `$ ` is a shell command that must succeed, or
  end with the code that a trailing `# exit N` states. The other lines only illustrate.
- A block whose first line is `# file: NAME` is written to that file.
"""

import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

# One process runs a whole page, so that its Python blocks and commands stay in order.
PRELUDE = """
def _write(name, text):
    from pathlib import Path
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text, "utf-8")

def _shell(command, expected, place):
    import subprocess
    code = subprocess.run(["bash", "-o", "pipefail", "-c", command]).returncode
    if code != expected:
        raise SystemExit(f"{place}: `{command}` ended with {code}, not {expected}")
"""


def steps_of(page):
    """The page's examples, each as a line of Python."""
    text = page.read_text("utf-8")
    for block in re.finditer(r"^( *)```(\w*)\n(.*?)^\1```$", text, re.MULTILINE | re.DOTALL):
        language, body = block[2], textwrap.dedent(block[3])
        line = text.count("\n", 0, block.start()) + 1
        if file := re.match(r"# file: (\S+)\n", body):
            yield f"_write({file[1]!r}, {body[file.end() :]!r})"
        elif language == "python":
            # The blank lines make a traceback count lines as the page does.
            source = "\n" * line + body
            yield f"exec(compile({source!r}, {str(page)!r}, 'exec'), globals())"
        elif language == "console":
            for command in re.findall(r"^\$ ((?:.*\\\n)*.*)", body, re.MULTILINE):
                code = re.search(r"# exit (\d+)$", command)
                yield f"_shell({command!r}, {int(code[1]) if code else 0}, '{page.name}:{line}')"


def run_page(page, folder):
    (folder / "work").mkdir()
    environment = {name: value for name, value in os.environ.items() if "OUTLAST" not in name} | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "OUTLAST_STORE": str(folder / "store"),
        "MPLBACKEND": "agg",
    }
    return subprocess.run(
        [sys.executable, "-c", "\n".join([PRELUDE, *steps_of(page)])],
        cwd=folder / "work",
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(steps_of(page))], ids=lambda page: page.name
)
def test_the_examples_run(page, tmp_path):
    finished = run_page(page, tmp_path)
    assert finished.returncode == 0, finished.stdout[-4000:]


@pytest.mark.parametrize(
    ("last_block", "passes"),
    [
        ("```python\nassert seen == 'hello\\n'\n```", True),
        ("```python\nassert seen == 'goodbye'\n```", False),
        ("```console\n$ grep goodbye note.txt  # exit 1\n```", True),
        ("```console\n$ grep goodbye \\\n  note.txt\n```", False),
    ],
)
def test_a_broken_example_fails_its_page(last_block, passes, tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "```text\n# file: note.txt\nhello\n```\n"
        "```console\n$ cp note.txt copy.txt\nfalse\n```\n"
        f"```python\nseen = open('copy.txt').read()\n```\n{last_block}\n"
    )
    assert (run_page(page, tmp_path).returncode == 0) == passes
