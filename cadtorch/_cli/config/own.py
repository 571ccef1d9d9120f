"""A user's own class, scenario or function, which a config names as `module.name`. Files of data never name any."""

import importlib
import importlib.util
import os
import sys
from pathlib import Path
from typing import Any

from cadtorch._core.errors import InputError


def source_of(name: Any) -> Path | None:
    """The file of the module, if this has the form `module.name`, and there is such a module and no such file."""
    parts = name.split(".") if isinstance(name, str) else []
    if len(parts) < 2 or not all(map(str.isidentifier, parts)) or os.path.isfile(name):
        return None
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        spec = importlib.util.find_spec(".".join(parts[:-1]))
    except (ModuleNotFoundError, ValueError):
        return None
    return Path(spec.origin) if spec and spec.origin else None


def imported(name: str, what: str) -> Any:
    """From the current folder or Python's path. `what` is the kind of thing, for messages."""
    module, _, attribute = name.rpartition(".")
    if not module or attribute == "py" or not all(part.isidentifier() for part in name.split(".")):
        form = "module.Class: mine.Mine for Mine" if what == "detector" else "module.name: mine.hall for hall"
        raise InputError(f"The {what} {name} cannot be imported. Write {form} in mine.py.")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        found = importlib.import_module(module)
    except ModuleNotFoundError as error:
        if not f"{module}.".startswith(f"{error.name}."):
            raise  # the user's own module imports something that is missing
        raise InputError(f"The {what} {name} cannot be imported: {error}, here or on Python's path.") from error
    if not hasattr(found, attribute):
        raise InputError(f"The {what} {name} cannot be imported: {found.__file__ or module} has no {attribute}.")
    return getattr(found, attribute)
