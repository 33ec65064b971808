"""Plotly charts from tables. The index runs along x, titled by its name; a column is a trace."""

import html
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

Chart: TypeAlias = dict[str, Any]
# On an axis of time, a few days would get ticks at hours or even fractions of a second.
_MOST_CATEGORIES = 100


def line_chart(table: pd.DataFrame, y_title: str, title: str = "") -> Chart:
    """A chart with a line for each column.

    Args:
        table: Its index runs along x, and the index's name is the title of that axis.
        y_title: The title of the y axis, such as a unit.
        title: The heading of the chart.
    """
    mode = "lines+markers" if len(table) <= 30 else "lines"
    return _chart(_traces(table, type="scatter", mode=mode), table.index.name, y_title, title)


def bar_chart(table: pd.DataFrame, y_title: str, title: str = "", stacked: bool = False) -> Chart:
    """A chart with a group of bars for each row, and a colour for each column.

    Args:
        table: Its index labels the groups, and the index's name is the title of that axis.
        y_title: The title of the y axis, such as a unit.
        title: The heading of the chart.
        stacked: Whether a row's bars stand on each other, instead of side by side.
    """
    chart = _chart(_traces(table, type="bar"), table.index.name, y_title, title)
    chart["layout"]["barmode"] = "relative" if stacked else "group"
    chart["layout"]["xaxis"]["type"] = "category"
    return chart


def tornado_chart(table: pd.DataFrame, x_title: str) -> Chart:
    """Bars that run sideways from zero, with the table's first row at the top."""
    # A label on one line would leave the bars no room on a phone.
    traces = [
        trace | {"x": trace["y"], "y": [str(each).replace(", ", ",<br>", 1) for each in trace["x"]]}
        for trace in _traces(table, type="bar", orientation="h")
    ]
    chart = _chart(traces, x_title, None, "")
    chart["layout"]["barmode"] = "relative"
    chart["layout"]["yaxis"] |= {"type": "category", "autorange": "reversed"}
    return chart


def heat_map(table: pd.DataFrame, unit: str, title: str = "", signed: bool = False) -> Chart:
    """A chart with a coloured cell for each value.

    Args:
        table: Its index runs along x, and its columns along y. Their names title the axes.
        unit: The title of the colour scale.
        title: The heading of the chart.
        signed: Whether the colours are centred on zero.
    """
    diverging = [[0, "#2166ac"], [0.5, "#f7f7f7"], [1, "#b2182b"]]
    trace = {
        "type": "heatmap",
        "x": _labels(table.index),
        "y": _labels(table.columns),
        "z": [_numbers(table.iloc[:, n]) for n in range(table.shape[1])],
        "colorbar": {"title": {"text": plain(unit)}, "thickness": 12},
        **({"colorscale": diverging, "zmid": 0} if signed else {"colorscale": "Viridis"}),
    }
    return _chart([trace], table.index.name, table.columns.name, title)


def reference_line(dash: str) -> dict[str, str]:
    """The style of a line that others are measured against."""
    return {"color": "#7b8594", "dash": dash}


def plain(text: object) -> str:
    """Plotly reads tags in its labels, so users' text is escaped."""
    return "" if text is None else html.escape(str(text), quote=False)


def _chart(traces: list[dict[str, Any]], x_title: object, y_title: object, title: str) -> Chart:
    layout: dict[str, Any] = {
        "title": {"text": plain(title)},
        "xaxis": {"title": {"text": plain(x_title)}},
        "yaxis": {"title": {"text": plain(y_title)}},
    }
    labels = traces[0]["x"] if traces else []
    if 0 < len(labels) <= _MOST_CATEGORIES and isinstance(labels[0], str):
        layout["xaxis"]["type"] = "category"
    return {"data": traces, "layout": layout}


def _traces(table: pd.DataFrame, **style: str) -> list[dict[str, Any]]:
    x = _labels(table.index)
    return [{"name": plain(name), "x": x, "y": _numbers(y), **style} for name, y in table.items()]


def _labels(index: "pd.Index[Any]") -> list[Any]:
    return _numbers(index) if pd.api.types.is_numeric_dtype(index) else [plain(v) for v in index]


def _numbers(values: Any) -> list[Any]:
    numbers = np.asarray(values, dtype=np.float64).round(3)
    return [number if np.isfinite(number) else None for number in numbers.tolist()]
