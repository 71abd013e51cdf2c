"""Adds to the MkDocs site the README, the docstrings, and the source files that pages link to."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent
OUTSIDE = re.compile(r"\]\(\.\./([^)]+)\)")
DOCSTRINGS = "# Docstrings\n\n::: pyncontrol\n\n::: pyncontrol.kernels\n\n::: pyncontrol.problems\n"


def _from_docs(link: re.Match[str]) -> str:
    return (
        f"]({link[1].removeprefix('docs/')})" if link[1].startswith("docs/") else f"](../{link[1]})"
    )


def on_files(files: Files, config: Any) -> Files:
    readme = re.sub(r"\]\(([^):]+)\)", _from_docs, (ROOT / "README.md").read_text("utf-8"))
    pages = {"index.md": readme, "docstrings.md": DOCSTRINGS}
    for text in (readme, *(page.content_string for page in files.documentation_pages())):
        for name in OUTSIDE.findall(text):
            code = (ROOT / name).read_text("utf-8")
            pages[f"source/{name}.md"] = f"# {name}\n\n```{Path(name).suffix[1:]}\n{code}```\n"
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return OUTSIDE.sub(r"](source/\1.md)", markdown)
