"""Charts as the plain data that plotly.js draws."""

import html
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

Trace = dict[str, Any]

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9"
INK, GREY = "#1c2733", "#94a3b1"
_PALETTE = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY, INK, GREY)

_DIGITS = 6
"""The significant digits of a value in a chart. More would only make the file larger."""


@dataclass(frozen=True)
class Axis:
    title: str
    """The quantity and its unit."""
    type: str = "linear"
    """`linear`, `log`, `category` or `date`."""
    options: Mapping[str, Any] = field(default_factory=dict)

    def layout(self) -> dict[str, Any]:
        return {"title": {"text": self.title}, "type": self.type, **self.options}


TIME = Axis("Start of slot (hh:mm)", "category", {"nticks": 9, "tickangle": 0})


@dataclass(frozen=True)
class Chart:
    title: str
    x: Axis
    y: Axis
    views: Mapping[str, Sequence[Trace]] | Sequence[Trace]
    """The traces, or several named sets of them for the reader to choose from."""
    caption: str = ""
    stacked: bool = False
    wide: bool = False
    layout: Mapping[str, Any] = field(default_factory=dict)
    """Further keys of plotly's layout."""

    @property
    def named_views(self) -> Mapping[str, Sequence[Trace]]:
        return self.views if isinstance(self.views, Mapping) else {"": self.views}

    def figure(self) -> dict[str, Any]:
        layout = {
            "xaxis": self.x.layout(),
            "yaxis": self.y.layout(),
            "barmode": "relative" if self.stacked else "group",
            **self.layout,
        }
        return {"layout": layout, "views": list(self.named_views.values())}


def colour_at(index: int) -> str:
    return _PALETTE[index % len(_PALETTE)]


def phase_colour(phase: str) -> str:
    """The colour of a phase. A pair of phases has the colour of its first."""
    return {"a": BLUE, "b": ORANGE, "c": GREEN}.get(phase[:1], PURPLE)


def in_phase_order(phases: Iterable[str]) -> list[str]:
    """The distinct phases in order: a, b and c, then the pairs between them."""
    return sorted(set(phases), key=lambda phase: (not phase.isalpha(), len(phase), phase))


def line(
    name: str, x: Iterable[Any], y: ArrayLike, colour: str, dash: str = "solid", dots: bool = False
) -> Trace:
    trace = _trace("scatter", name, x, y)
    mode = "lines+markers" if dots or len(trace["x"]) == 1 else "lines"
    return {**trace, "mode": mode, "line": {"color": colour, "dash": dash, "width": 2}}


def points(
    name: str, x: Iterable[Any], y: ArrayLike, colour: str, symbol: str = "diamond", size: int = 10
) -> Trace:
    marker = {"color": colour, "symbol": symbol, "size": size}
    return {**_trace("scatter", name, x, y), "mode": "markers", "marker": marker}


def bars(name: str, x: Iterable[Any], y: ArrayLike, colour: str, spread: ArrayLike | None = None) -> Trace:
    trace = {**_trace("bar", name, x, y), "marker": {"color": colour}}
    if spread is not None:
        trace["error_y"] = {"array": _numbers(spread), "color": INK, "thickness": 1}
    return trace


def band(name: str, x: Sequence[Any], low: ArrayLike, high: ArrayLike, colour: str) -> list[Trace]:
    edge = {"line": {"width": 0, "color": colour}, "legendgroup": "band " + _as_text(name)}
    return [
        {
            **line(name, x, low, colour),
            **edge,
            "showlegend": False,
            "hovertemplate": "from %{y}<extra></extra>",
        },
        {
            **line(name, x, high, colour),
            **edge,
            "fill": "tonexty",
            "fillcolor": colour + "33",  # One fifth opaque.
            "hovertemplate": "%{fullData.name}: up to %{y}<extra></extra>",
        },
    ]


def heat_map(
    x: Sequence[Any], y: Sequence[str], rows: ArrayLike, unit: str, scale: Mapping[str, Any]
) -> Trace:
    """A heat map of `rows`, which is (y, x). A cell that holds NaN is left blank."""
    return {
        "type": "heatmap",
        "x": list(x),
        "y": list(y),
        "z": [_numbers(row) for row in np.asarray(rows, float)],
        "hoverongaps": False,
        "hovertemplate": f"%{{x}}, %{{y}}<br>%{{z:,.4~r}} {unit}<extra></extra>",
        "colorbar": {"title": {"text": unit, "side": "right"}, "thickness": 12, "outlinewidth": 0},
        **scale,
    }


def limit(name: str, x: Sequence[Any], level: float) -> Trace:
    return {**line(name, x, np.full(len(x), level), RED), "line": {"color": RED, "dash": "dot", "width": 1.5}}


def _trace(kind: str, name: str, x: Iterable[Any], y: ArrayLike) -> Trace:
    labels = [_as_text(each) if isinstance(each, str) else each for each in x]
    return {"type": kind, "name": _as_text(name), "x": labels, "y": _numbers(y)}


def _as_text(name: str) -> str:
    """plotly.js reads tags and links in names and labels, unless they are escaped."""
    return html.escape(name, quote=False)


def _numbers(values: ArrayLike) -> list[float]:
    return [float(f"{value:.{_DIGITS}g}") for value in np.asarray(values, float).tolist()]
