"""A MkDocs hook. It makes the README the first page, builds the gallery, and copies the files that pages link to."""

import ast
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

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


def on_page_markdown(markdown: str, **_: object) -> str:
    return markdown.replace("](../", "](")
