"""Parsing operators' XML, with entities and the network off."""

import io
import re
from collections.abc import Iterator, Sequence
from typing import cast

from lxml import etree

from voltbid import InputError
from voltbid.data import Document, Table

Element = etree._Element


def root_name(document: Document) -> str | None:
    """The name of the outermost element, without parsing the file."""
    head = re.sub(r"<!--.*?-->", "", document.text[:4000], flags=re.DOTALL).lstrip()
    found = re.search(r"<(?:\w+:)?([A-Za-z][\w.-]*)", head) if head.startswith("<") else None
    return found[1] if found else None


def elements(document: Document, *names: str) -> Iterator[Element]:
    """Each element with one of ``names``, in any namespace. It is emptied after use."""
    if re.search(r"<!(DOCTYPE|ENTITY)", document.text):
        raise InputError(
            f"{document.place} declares a DOCTYPE or entities, which no operator's file does. "
            "Download it again."
        )
    # The text is already decoded, so its declaration no longer holds.
    content = io.BytesIO(re.sub(r"\A(\s*)<\?xml[^>]*>", r"\1", document.text).encode())
    tags = [f"{{*}}{name}" for name in names]
    try:
        for _, element in etree.iterparse(content, tag=tags, resolve_entities=False):
            yield element
            element.clear()
    except etree.XMLSyntaxError as error:
        raise InputError(
            f"{document.place} is not well-formed XML: {error.msg}. Download it again."
        ) from error


def records_table(document: Document, record: str, names: Sequence[str]) -> Table:
    """A row for each element called ``record``, with the texts of its children ``names``."""
    found = [(child_texts(each), line_of(each)) for each in elements(document, record)]
    rows = [[fields.get(name, "") for name in names] for fields, _ in found]
    return Table.from_rows(document.place, names, rows, [line for _, line in found])


def line_of(element: Element) -> int:
    return cast("int", element.sourceline)


def child_texts(element: Element) -> dict[str, str]:
    """The text of each child, by its name without a namespace."""
    return {
        child.tag.rpartition("}")[2]: (child.text or "").strip()
        for child in element
        if isinstance(child.tag, str)
    }
