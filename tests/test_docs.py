"""The docs' links lead somewhere, the index is complete, and the commands that they show are accepted."""

import re
import shlex
from functools import cache
from pathlib import Path
from urllib.parse import unquote

import pytest

from p2d_bms.cli.parser import build

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
INDEX = DOCS / "README.md"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
CODE_BLOCK = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


@cache
def read(path):
    return path.read_text(encoding="utf-8")


def links(text):
    """Return the target of each relative link and image."""
    prose = re.sub(r"`[^`\n]*`", "", CODE_BLOCK.sub("", text))
    targets = re.findall(r"""(?:\]\(|\b(?:src|href)=")([^)"\s]+)""", prose)
    return [unquote(target) for target in targets if not re.match(r"[a-z]+:", target)]


def anchors(text):
    """Return the anchors that GitHub gives the headings. It numbers a heading that repeats."""
    found = []
    for heading in re.findall(r"^#+ (.+)$", CODE_BLOCK.sub("", text), re.MULTILINE):
        words = re.sub(r"\]\([^)]*\)", "", heading)
        found.append(re.sub(r"[^\w\- ]", "", words.lower()).replace(" ", "-"))
    return {f"{name}-{count}" if (count := found[:k].count(name)) else name for k, name in enumerate(found)}


def resolves(target, page):
    name, _, anchor = target.partition("#")
    path = page.parent / name if name else page
    return path.exists() and (not anchor or (path.suffix == ".md" and anchor in anchors(read(path))))


def commands(text):
    """Return the arguments of each `p2d-bms` command in a block of shell code, or after a prompt in any block."""
    found = []
    for language, code in CODE_BLOCK.findall(text):
        for line in code.replace("\\\n", " ").splitlines():
            if "p2d-bms " not in line or not (language in ("sh", "bash") or line.startswith("$ ")):
                continue
            lexer = shlex.shlex(re.sub(r"\d>", ">", line.removeprefix("$ ")), posix=True, punctuation_chars=True)
            lexer.whitespace_split = True
            parts = [[]]
            for word in lexer:
                if set(word) <= set(lexer.punctuation_chars):
                    parts.append([])
                elif parts[-1] or not re.fullmatch(r"sudo|\w+=.*", word):
                    parts[-1].append(word)
            found += [words[1:] for words in parts if words and Path(words[0]).name == "p2d-bms"]
    return found


def is_accepted(arguments):
    try:
        build().parse_args(arguments)
    except SystemExit as stop:  # with status 0 after --help or --version
        return not stop.code
    return True


@each_page
def test_links_resolve(page):
    assert [target for target in links(read(page)) if not resolves(target, page)] == []


@each_page
def test_commands_are_accepted(page):
    assert [shlex.join(arguments) for arguments in commands(read(page)) if not is_accepted(arguments)] == []


def test_every_page_is_in_the_index():
    listed = {(DOCS / target.partition("#")[0]).resolve() for target in links(read(INDEX))}
    assert [page for page in DOCS.rglob("*.md") if page != INDEX and page.resolve() not in listed] == []


def test_every_image_is_shown():
    shown = {(page.parent / target).resolve() for page in PAGES for target in links(read(page))}
    images = [file for file in (DOCS / "images").iterdir() if file.suffix in (".png", ".svg")]
    assert [image for image in images if image.resolve() not in shown] == []


def test_pages_that_the_source_names_exist():
    files = [file for folder in ("p2d_bms", "service", "benchmarks") for file in (ROOT / folder).rglob("*")]
    named = {
        (str(file.relative_to(ROOT)), target)
        for file in files
        if file.is_file() and "__pycache__" not in file.parts
        for target in re.findall(r"(?<![\w/])docs/[\w/-]+\.\w+(?:#[\w-]+)?", file.read_text("utf-8", "replace"))
    }
    assert named
    assert sorted(pair for pair in named if not resolves(pair[1], ROOT / "README.md")) == []


def test_faults_would_be_found():
    text = (
        "# One, `two`\n[a](#one-two) ![b\nc](gone.png) [d](https://example.org) `[e](code)`\n# One, `two`\n"
        "```sh\n# no heading\np2d-bms keys a && A=1 .venv/bin/p2d-bms serve \\\n --gone 'x y' > log  # why\n"
        "systemctl enable p2d-bms && true\n```\n```\n$ p2d-bms status 2>&1\np2d-bms is ready\n```\n"
    )
    assert links(text) == ["#one-two", "gone.png"]
    assert anchors(text) == {"one-two", "one-two-1"}
    assert commands(text) == [["keys", "a"], ["serve", "--gone", "x y"], ["status"]]
    assert [is_accepted(arguments) for arguments in commands(text)] == [True, False, True]
    targets = "#guides", "#gone", "gone.md", "reference/cli.md#gone"
    assert [resolves(target, INDEX) for target in targets] == [True, False, False, False]
