"""A water utility's pump joins the market on IEEE 13. Run it with `python examples/custom_agent.py`."""

import cvxpy as cp
import numpy as np

import feedermarket

DEMAND_KW = 40  # The town draws water all day, as fast as this much pumping replaces it.
TANK_KWH = 200  # The tank holds this much pumping, and starts half full.


def pump(p_kw, slot, applied_kw, slot_hours):
    """The rest of the day. Power is positive into the network, so a load is negative."""
    level_now = TANK_KWH / 2 + slot_hours * np.sum(-applied_kw - DEMAND_KW)
    level = level_now + slot_hours * cp.cumsum(-p_kw - DEMAND_KW)
    wear = 1e-4 * slot_hours * cp.square(p_kw)  # In currency, for each slot left.
    return -wear, [p_kw <= 0, level >= 0, level <= TANK_KWH, level[-1] >= TANK_KWH / 2]


PUMP = feedermarket.CustomAgent(name="pump", bus="675", rated_kw=100, problem=pump)

if __name__ == "__main__":
    result = feedermarket.run(feedermarket.load_scenario("ieee13"), agents=[PUMP], placement="pooled")
    power = result.dispatch.query("agent == 'pump'")
    print(power.merge(result.prices, on=["slot", "bus"])[["slot", "p_kw", "active_per_mwh"]].round(1))
