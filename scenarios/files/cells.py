"""Text in a CSV cell that a spreadsheet must not take for a formula."""

_GUARD = "'"
_NEEDS_GUARD = ("=", "+", "-", "@", "\t", "\r", "\n")


def protect(text: str) -> str:
    """`text` behind an apostrophe if it could start a formula. For text columns, not for numbers."""
    return _GUARD + text if _looks_like_formula(text) else text


def restore(cell: str) -> str:
    """The text that `protect` was given."""
    return cell[1:] if cell.startswith(_GUARD) and _looks_like_formula(cell) else cell


def _looks_like_formula(text: str) -> bool:
    # Looking past apostrophes guards "'=a" once more, which keeps `restore` exact.
    return text.lstrip(_GUARD + " ").startswith(_NEEDS_GUARD)
