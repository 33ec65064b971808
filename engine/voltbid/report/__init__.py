"""Reports as single HTML files that work offline. The names here are public, for studies.

page = render_page("Impact", [Section("Profit by size", charts=[line_chart(table, "USD")])])
write_output(out, {"report.html": page})
"""

from voltbid.report.charts import bar_chart, heat_map, line_chart
from voltbid.report.page import Section, render_page

__all__ = ["Section", "bar_chart", "heat_map", "line_chart", "render_page"]
