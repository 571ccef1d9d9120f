"""A MkDocs hook. It adds the README, the gallery, the Python reference and the files that pages link to."""

import ast
import re
from collections.abc import Iterator
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

_ROOT = Path(__file__).parent.parent.parent
_GALLERY = """# Examples

Each runs alone, as in `python examples/own_prox.py`. There is also [a notebook](examples/tour.ipynb).
"""


def _shown(example: Path) -> str:
    code = example.read_text(encoding="utf-8")
    summary = (ast.get_docstring(ast.parse(code)) or "").splitlines()[0]
    picture = f"gallery/{example.stem}.png"
    image = f"![Its result]({picture})\n\n" * (_ROOT / "docs" / picture).exists()
    return f"\n## {example.name}\n\n{summary}\n\n{image}```python\n{code}```\n"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    readme, examples = (_ROOT / "README.md").read_text(encoding="utf-8"), sorted(_ROOT.glob("examples/*.py"))
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    files.append(File.generated(config, "gallery.md", content=_GALLERY + "".join(map(_shown, examples))))
    for path in [*examples, _ROOT / "examples/tour.ipynb", _ROOT / "LICENSE", _ROOT / "CITATION.cff"]:
        files.append(File.generated(config, path.relative_to(_ROOT).as_posix(), abs_src_path=str(path)))
    return files


def public_names(page: str) -> Iterator[tuple[str, list[str]]]:
    """Each name in the tables of api.md, with its members. A row's first name says which module they are in."""
    for names, members in re.findall(r"^\| (`.*?) \|(.*?)\|", page, re.MULTILINE):
        first, *others = re.findall(r"[\w.]+", names)
        module, dot, name = f"cadtorch.{first}".rpartition(".")
        yield from ((module + dot + each, re.findall(r"\w+", members)) for each in (name, *others))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    if page.file.src_uri == "api.md":
        entries = (f"::: {name}\n    options: {{members: {members}}}" for name, members in public_names(markdown))
        markdown = "\n\n".join([markdown, "## Every name", *entries])
    return markdown.replace("](../", "](")
