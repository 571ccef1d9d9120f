"""The manual's plots. Each PNG records a digest of the results and options that it was drawn from."""

import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml
from PIL import Image

from docs.generate.stored import DOCS, files_of, study

_DPI, _DIGEST = 170, "Source"


def drawings() -> dict[Path, dict[str, Any]]:
    listed = yaml.safe_load(Path(__file__).with_name("plots.yaml").read_text(encoding="utf-8"))
    return {DOCS / "figures" / f"{name}.png": {"results": name} | (options or {}) for name, options in listed.items()}


def _digest(options: dict[str, Any]) -> str:
    texts = [path.read_text(encoding="utf-8") for path in files_of(options["results"])]
    return hashlib.sha256(repr((options, texts)).encode()).hexdigest()


def stale_plots() -> Iterator[Path]:
    for path, options in drawings().items():
        if not path.exists():
            yield path
            continue
        with Image.open(path) as image:
            if image.info.get(_DIGEST) != _digest(options):
                yield path


def draw(path: Path) -> None:
    options = drawings()[path]
    arguments = {key: value for key, value in options.items() if key != "results"}
    study(options["results"]).plot(**arguments).savefig(path, dpi=_DPI, metadata={_DIGEST: _digest(options)})
