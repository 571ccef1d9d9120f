"""The version that every stored file carries."""

from cadtorch._core.errors import InputError


def check_format(source: object, found: object, newest: int) -> None:
    """Every release reads all formats up to its own."""
    if found not in range(1, newest + 1):
        raise InputError(f"{source} has format {found}, and this version reads up to {newest}. Update cadtorch.")
