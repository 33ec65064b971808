"""What MkDocs changes in a page, so that one text serves both the repository and the site."""

import re
from typing import Any

_OUTSIDE_LINK = re.compile(r"\[([^\]]+)\]\(\.\./[^)]*\)")
_MODULE = re.compile(r"^## `([\w.]+)`\n\n(.*) It has (.*)\.$", re.MULTILINE)


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Expand each public name into its docstring, and drop links to files that the site lacks."""
    if page.file.src_uri == "reference/python-api.md":
        return _MODULE.sub(_with_docstrings, markdown)
    return markdown if "/" in page.file.src_uri else _OUTSIDE_LINK.sub(r"\1", markdown)


def _with_docstrings(match: re.Match[str]) -> str:
    module, purpose, names = match.groups()
    entries = (f"::: {module}.{name}" for name in re.findall(r"`(\w+)`", names))
    return "\n\n".join([f"## `{module}`", purpose, *entries])
