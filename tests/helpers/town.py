"""One line to one town, which is the same problem in both network models."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

import feedermarket
from feedermarket.central.verify import verify
from feedermarket.scenario.building import build_case


@dataclass
class Town:
    """1,000 kW and 500 kvar behind 0.02 + 0.04j p.u. on 1 MVA. Unbalanced, all of it is on phase a."""

    folder: Path
    phases: str
    algorithm: str

    @property
    def phase_count(self):
        return 3 if self.phases == "unbalanced" else 1

    def scenario(self, settings):
        base_kv = 10 * np.sqrt(self.phase_count)
        tables = {
            "buses": f"bus,base_kv\nsub,{base_kv}\ntown,{base_kv}",
            "lines": "line,from_bus,to_bus,phases,r1_ohm,x1_ohm\nmain,sub,town,abc,2,4",
            "loads": f"bus,connection,kw,kvar\ntown,{'a' if self.phase_count == 3 else 'a+b+c'},1000,500",
        }
        for name, text in tables.items():
            (self.folder / f"{name}.csv").write_text(text + "\n")
        (path := self.folder / "town.yaml").write_text(
            f"feeder: {{source: ., phases: {self.phases}, voltage_pu: [0.8, 1.2]}}\n"
            f"market: {{algorithm: {self.algorithm}, risk_weight: 0}}\n"
            "horizon: {slots: 1}\nsubstation: {price_per_mwh: 50}\n"
            "aggregators: {households: 0, fixed_load: nominal}\n"
        )
        place = {"bus": "town"} | ({"connection": "a"} if self.phase_count == 3 else {})
        placed = {key: [place | each for each in settings.get(key, [])] for key in ("generators", "storage")}
        return feedermarket.load_scenario(path, settings | placed)

    def run(self, settings):
        """A day that clears. Under `newton` the central solution must agree with it too."""
        scenario = self.scenario(settings)
        day = feedermarket.run(scenario, placement="inline")
        assert set(day.slots.status) == {"cleared"}
        if self.algorithm == "newton":
            (check,) = verify(build_case(scenario), [0])
            assert check.welfare_gap < 1e-3 and check.price_error < 1e-3
        return day

    def prices(self, day):
        table = day.phase_prices.query("phase == 'a'") if self.phase_count == 3 else day.prices
        return table.query("bus == 'town'").reset_index()
