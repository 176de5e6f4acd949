"""The rules of the market and the links that carry its messages."""

from typing import Annotated

from pydantic import Field

from feedermarket.agents.specs import Solver
from feedermarket.dno.rules import ROUND_LIMITS, Algorithm, Renewables, Rules
from feedermarket.messages.links import LinkSettings
from feedermarket.scenario.schema.section import Section, key, required
from feedermarket.scenario.schema.values import (
    Count,
    Flag,
    Name,
    NotNegative,
    Positive,
    Seed,
    Whole,
    one_of,
)


class MarketSection(Section):
    """How each slot is cleared. The defaults need no tuning."""

    algorithm: Annotated[Algorithm, one_of(Algorithm)] = key(
        Rules.algorithm,
        "",
        "`newton`: offers hold profiles and slopes. `proximal`: profiles only. `gradient`: the paper's "
        "Algorithm 1, repaired. `gradient_as_written`: its literal form, which clears no slot.",
    )
    renewables: Annotated[Renewables, one_of(Renewables)] = key(
        Rules.renewables,
        "",
        "`secure`: prices are those of the expected output, and the limits hold from the bottom of the bands "
        "to the offers. `offered`: both go by the offers, as in the paper.",
    )
    risk_weight: NotNegative = key(
        Rules.risk_weight,
        "currency/h per p.u.",
        "ϑ, the weight of the voltage that renewable offers put at risk, summed over the buses.",
    )
    price_cap_per_mwh: Annotated[Positive, Field(le=1e9)] = key(
        Rules.price_cap_per_mwh,
        "currency/MWh",
        "Where prices stop when a limit cannot be met. Every price and cost must lie below it.",
    )
    balance_tolerance: Annotated[Positive, Field(lt=1)] = key(
        Rules.balance_tolerance, "share", "The imbalance of a cleared slot, as a share of nominal load."
    )
    price_tolerance: Annotated[Positive, Field(lt=1)] = key(
        Rules.price_tolerance,
        "share",
        "How far an agent may be from its best answer, as a share of the price level.",
    )
    voltage_tolerance_pu: Annotated[Positive, Field(lt=1)] = key(
        Rules.voltage_tolerance_pu, "p.u.", "ξ, how far a voltage or an angle may move in the last round."
    )
    round_limit: Annotated[Whole, Field(ge=1, le=1_000_000)] | None = key(
        None,
        "",
        "The most rounds in a slot. Unset: "
        + ", ".join(f"{rounds} under `{name}`" for name, rounds in ROUND_LIMITS.items())
        + ".",
    )
    polygon_sides: Annotated[Whole, Field(ge=4, le=360)] = key(
        Rules.polygon_sides, "", "The sides of the polygon that stands for a rating. For `linear` only."
    )
    gradient_step: Positive = key(
        Rules.gradient_step, "", "Multiplies the step size. For `gradient` and `gradient_as_written`."
    )
    solver: Annotated[Solver, one_of(Solver)] = key(
        "fast", "", "How agents solve their own problems: in closed form, or far more slowly with cvxpy."
    )
    foresight: Flag = key(
        False, "", "Complete information: agents know every wake time and renewable output in advance."
    )


class OutageSection(Section):
    """An agent that neither hears nor answers for some slots."""

    agent: Name = required("aggregator-17", "", "Its name, as `feedermarket check --agents` lists it.")
    first_slot: Count = key(0, "", "The first slot of the outage.")
    last_slot: Count | None = key(None, "", "The last slot of the outage. Unset: the run's last.")


class LinksSection(Section):
    """Faults of the links between the operator and the agents, on a simulated clock."""

    loss: Annotated[NotNegative, Field(lt=1)] = key(
        LinkSettings.loss, "share", "The chance that a message is lost."
    )
    delay_ms: NotNegative = key(LinkSettings.delay_ms, "ms", "The least time that a message takes, one way.")
    jitter_ms: NotNegative = key(LinkSettings.jitter_ms, "ms", "The mean of an exponential delay on top.")
    retry_ms: Positive = key(
        LinkSettings.retry_ms, "ms", "The operator repeats a signal that has had no answer for this long."
    )
    deadline_ms: Positive = key(LinkSettings.deadline_ms, "ms", "A round ends then, whoever has answered.")
    seed: Seed | None = key(None, "", "Seeds losses and delays. Unset: the scenario's seed.")
    outages: tuple[OutageSection, ...] = key((), "", "Agents that fall silent.")
