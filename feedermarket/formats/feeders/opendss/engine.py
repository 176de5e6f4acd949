"""The OpenDSS engine. Only the child process imports this."""

import contextlib
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from opendssdirect import DSSException, dss

from feedermarket.messages.arrays import Complexes

_ITERATIONS = 200
"""OpenDSS's default of 15 leaves the IEEE 8500-node feeder unsolved, without a word."""
_WHOLE_MATRIX = 2
_PLAUSIBLE = 10
"""No source's bus is further than this factor from its base voltage."""
DEFAULT_HZ = 60.0


class Engine:
    def __init__(self, scratch: Path) -> None:
        for permission in ("AllowChangeDir", "AllowDOScmd", "AllowEditor", "AllowForms"):
            getattr(dss.Basic, permission)(False)
        self.scratch = scratch
        self.api: Any = dss.NewContext()
        self.api.Basic.DataPath(str(scratch))
        self.run(f"set defaultbasefrequency={DEFAULT_HZ}")
        self.phase_copies = 1
        """The phases that each element stands for: 3 in a model of the positive sequence, and else 1."""
        self.commands = self._names(self.api.Executive.Command, self.api.Executive.NumCommands())
        self.options = self._names(self.api.Executive.Option, self.api.Executive.NumOptions())
        self.classes = [name.lower() for name in self.api.Basic.Classes()]

    @staticmethod
    def _names(name_of: Any, count: int) -> list[str]:
        return [name_of(number).lower() for number in range(1, count + 1)]

    def run(self, command: str) -> None:
        self.api.Text.Command(command)

    def active_class(self) -> str:
        """The class that `more` would edit."""
        return str(self.api.ActiveClass.ActiveClassName()).lower()

    def allow_iterations(self) -> None:
        self.run(f"set maxiterations={_ITERATIONS} maxcontroliter={_ITERATIONS}")

    def solve(self) -> bool:
        """Whether the power flow converged. Controls that hunt for ever are left where they stand."""
        self.allow_iterations()
        try:
            self.run("solve")
        except DSSException as error:
            if "max control iter" not in str(error).lower():
                raise
            self.api.Solution.SolveNoControl()
        return bool(self.api.Solution.Converged())

    def each(self, kind: str) -> Iterator[str]:
        """Make each enabled element of a class the active one, and give its name."""
        self.api.Basic.SetActiveClass(kind)
        for name in self.api.ActiveClass.AllNames() if self.api.ActiveClass.Count() else ():
            self.api.Circuit.SetActiveElement(f"{kind}.{name}")
            if self.api.CktElement.Enabled():
                yield name

    def value(self, name: str) -> str:
        """A property of the active element."""
        return str(self.api.Properties.Value(name))

    def states(self, name: str) -> bool:
        """Whether the file sets a property of the active element. Of alternatives, only the last counts."""
        return f'"{name}":' in self.api.Element.ToJSON()

    def buses(self) -> list[str]:
        """The buses of the active element's terminals."""
        return [name.split(".")[0].lower() for name in self.api.CktElement.BusNames()]

    def bus(self, terminal: int = 0) -> str:
        return self.buses()[terminal]

    def terminals(self) -> list[list[str]]:
        """The nodes of each of the active element's terminals, such as `650.1`. Earth is a bus's node 0."""
        numbers, size = self.api.CktElement.NodeOrder(), self.api.CktElement.NumConductors()
        return [
            [f"{bus}.{number}" for number in numbers[size * terminal : size * (terminal + 1)]]
            for terminal, bus in enumerate(self.buses())
        ]

    def number(self, name: str) -> float:
        try:
            return float(self.value(name))
        except ValueError:  # The engine writes NaN as dashes.
            raise DSSException(0, f"{name} of {self.api.Element.Name()} is no number") from None

    def flag(self, name: str) -> bool:
        return self.value(name).lower().startswith(("y", "t"))

    def array(self, name: str) -> list[str]:
        return self.value(name).lower().strip("[] ").replace(",", " ").split()

    def activate(self, element: str) -> None:
        self.api.Circuit.SetActiveElement(element)

    def build_admittances(self) -> None:
        self.api.Solution.BuildYMatrix(_WHOLE_MATRIX, False)

    def node_volts(self) -> dict[str, complex]:
        volts = np.nan_to_num(np.array(self.api.Circuit.YNodeVArray(), dtype=float)).view(complex)
        return dict(zip(map(str.lower, self.api.Circuit.YNodeOrder()), volts.tolist(), strict=True))

    def has_voltage(self) -> bool:
        """A singular circuit "converges" to no voltage, or to its currents in place of its voltages."""
        for _ in self.each("Vsource"):
            volts = np.abs(np.array(self.api.CktElement.Voltages(), float).view(complex)).max()
            if 1 / _PLAUSIBLE < volts / (1000 * self.number("basekv")) < _PLAUSIBLE:
                return bool(np.isfinite(self.api.Circuit.Losses()).all())
        return False

    def primitive_admittance(self) -> Complexes:
        values = np.array(self.api.CktElement.YPrim(), dtype=float).view(complex)
        size = math.isqrt(len(values))
        return values.reshape(size, size).T * self.phase_copies


_properties: dict[str, list[str]] = {}


def property_names(kind: str) -> list[str]:
    """A class's properties in their order, which only an element of that class can tell."""
    if not _properties:
        probe = dss.NewContext()
        probe.Text.Command("new circuit.probe")
        for name in probe.Basic.Classes():
            with contextlib.suppress(DSSException):  # A control complains that it has nothing to control.
                probe.Text.Command(f"new {name}.probe")
            probe.Basic.SetActiveClass(name)
            probe.ActiveClass.First()
            _properties[name.lower()] = [each.lower() for each in probe.Element.AllPropertyNames()]
    return _properties[kind]


def plain_words(error: DSSException) -> str:
    words = re.sub(r"Error \d+ Reported From OpenDSS Intrinsic Function:\s*\S+", "", str(error))
    return " ".join(words.split())[:400]
