"""A Markdown extension that lets one text serve both the repository and the manual's site."""

import re

from markdown import Extension, Markdown
from markdown.preprocessors import Preprocessor

_OUTSIDE_LINK = re.compile(r"\[([^\]]+)\]\(\.\./examples[^)]*\)")
_MODULE = re.compile(r"^## `([\w.]+)`\n\n(.*) It has (.*)\.$", re.MULTILINE)


class _Pages(Preprocessor):
    def run(self, lines: list[str]) -> list[str]:
        """Expand each public name into its docstring, and drop links to the examples."""
        text = _MODULE.sub(_with_docstrings, "\n".join(lines))
        return _OUTSIDE_LINK.sub(r"\1", text).split("\n")


def _with_docstrings(match: re.Match[str]) -> str:
    module, purpose, names = match.groups()
    entries = (f"::: {module}.{name}" for name in re.findall(r"`(\w+)`", names))
    return "\n\n".join([f"## `{module}`", purpose, *entries])


class SitePages(Extension):
    def extendMarkdown(self, md: Markdown) -> None:  # noqa: N802
        md.preprocessors.register(_Pages(md), "site-pages", 40)
