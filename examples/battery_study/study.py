"""What a battery does to the village's price. It writes prices.html in the working directory."""

from pathlib import Path

import pandas as pd
import plotly.express as px

import feedermarket

SCENARIO = Path(__file__).with_name("study.yaml")
BATTERY = {"bus": "village", "capacity_kwh": 400, "power_kw": 100}

curves = []
for label, overrides in {"no battery": {}, "battery": {"storage": [BATTERY]}}.items():
    result = feedermarket.run(feedermarket.load_scenario(SCENARIO, overrides), placement="inline")
    assert result.status == "cleared", result.violations
    village = result.prices.query("bus == 'village'").merge(result.slots[["slot", "time"]])
    curves.append(village.assign(case=label))
    congested = (village.congestion_per_mwh > 0.01).sum()
    print(f"{label}: peak price {village.active_per_mwh.max():.0f}, line full in {congested} hours")

labels = {"active_per_mwh": "Price at the village, per MWh", "time": "Hour", "case": ""}
figure = px.line(pd.concat(curves), "time", "active_per_mwh", color="case", labels=labels, line_shape="hvh")
figure.write_html("prices.html")
