"""The parts of a report, and writing them as one HTML file."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from feedermarket.report.charts import Chart
from feedermarket.results.alerts import Alert
from feedermarket.results.phrases import number
from feedermarket.results.saving import write_whole
from feedermarket.results.summary import plain


@dataclass(frozen=True)
class Figure:
    """A headline figure."""

    label: str
    value: str
    unit: str = ""
    detail: str = ""


@dataclass(frozen=True, eq=False)
class Sheet:
    """A table. The frame's column names are its headings."""

    title: str
    frame: pd.DataFrame
    caption: str = ""
    wide: bool = True
    decimals: int | None = None
    """The decimals of every float, as for money. None gives each three significant digits."""

    def cells(self) -> list[list[str]]:
        columns = [self.frame[name].tolist() for name in self.frame.columns]
        return [[cell_text(value, self.decimals) for value in row] for row in zip(*columns, strict=True)]

    def numeric(self) -> list[bool]:
        return [dtype.kind in "fiu" for dtype in self.frame.dtypes]


@dataclass(frozen=True)
class ReportSection:
    title: str
    blocks: Sequence[Chart | Sheet]
    lead: str = ""


@dataclass(frozen=True)
class Page:
    kind: str
    """What the page reports on, shown above the title."""
    title: str
    subtitle: str
    status: str
    figures: Sequence[Figure]
    alerts: Sequence[Alert]
    sections: Sequence[ReportSection]
    scenario_yaml: str
    versions: Mapping[str, str | None]
    feeder_map: Mapping[str, Any] = field(default_factory=dict)
    """The data of assets/map.js; a page without any has no map."""
    badge: str = ""
    """Words to show in the place of the status."""
    days: Sequence["Page"] = ()
    """Pages within this one, shown one at a time below its last section."""


@dataclass(frozen=True)
class PageBudget:
    """How much a page may hold of what grows with the slots times the buses, agents or rounds."""

    map_rows: int = 250_000
    """Rows of prices behind the map, at about 30 bytes each."""
    chart_values: int = 60_000
    """Values in all the views of one chart, at about 16 bytes each."""

    def shared(self, days: int) -> "PageBudget":
        return PageBudget(self.map_rows // days, self.chart_values // days)


WHOLE_PAGE = PageBudget()


def cell_text(value: Any, decimals: int | None = None) -> str:
    if isinstance(value, float) and decimals is not None:
        return f"{value:z,.{decimals}f}"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int) or (isinstance(value, float) and value.is_integer()):
        return f"{int(value):,}"
    return number(value) if isinstance(value, float) else str(value)


def write_page(page: Page, path: str | os.PathLike[str]) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("feedermarket.report", "assets"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters["plain"] = plain
    environment.tests["chart"] = lambda block: isinstance(block, Chart)
    plotly_js = (resources.files("plotly") / "package_data" / "plotly.min.js").read_text("utf-8")
    text = environment.get_template("page.html").render(page=page, plotly_js=plotly_js)
    write_whole(Path(path), text)
