"""Laying sections out as one self-contained page."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from typing import Any

import jinja2
import pandas as pd

from voltbid.formatting import grid, text_columns
from voltbid.report.charts import Chart

ASSETS = files("voltbid.report") / "assets"
SCRIPTS = ("charts.js", "day_view.js")
PLOTLY = files("plotly") / "package_data" / "plotly.min.js"


@dataclass(frozen=True)
class Section:
    """One part of a page. Its fields are shown in this order, and all text is shown as text."""

    heading: str
    """The title of the section."""
    text: str = ""
    """A paragraph under the heading."""
    figures: Mapping[str, str] = field(default_factory=dict)
    """Headline figures, by label."""
    table: pd.DataFrame | None = None
    """A table. Its index is shown only if it has a name."""
    charts: Sequence[Chart] = ()
    """Charts from ``line_chart``, ``bar_chart`` or ``heat_map``."""
    points: Sequence[str] = ()
    """The items of a bulleted list."""
    day_view: Mapping[str, Any] | None = None
    """The view of one day, which only Voltbid's own reports have."""


def render_page(title: str, sections: Sequence[Section], subtitle: str = "") -> bytes:
    """Lay sections out as one HTML file that works offline.

    Args:
        title: The first line of the page.
        sections: Its parts, in order.
        subtitle: A line under the title.
    """
    scripts = [ASSETS / name for name in SCRIPTS]
    if any(section.charts or section.day_view for section in sections):
        scripts.insert(0, PLOTLY)
    return _filled(
        "page.html",
        title=title,
        subtitle=subtitle,
        body=render_sections(sections),
        style="".join((ASSETS / name).read_text("utf-8") for name in ("page.css", "sections.css")),
        scripts=[script.read_text("utf-8") for script in scripts],
    ).encode()


def render_sections(sections: Sequence[Section]) -> str:
    """For a page that has ``sections.css`` and the ``SCRIPTS``."""
    return _filled("sections.html", sections=sections)


def _filled(template: str, **values: object) -> str:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {"grid": grid, "text_columns": text_columns}
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment.from_string((ASSETS / template).read_text("utf-8")).render(**values)
