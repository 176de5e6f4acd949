"""The whole scenario."""

from typing import Annotated

from pydantic import Field, PrivateAttr

from feedermarket.formats.series.slots import Season
from feedermarket.scenario.schema import limits
from feedermarket.scenario.schema.demand import AggregatorsSection
from feedermarket.scenario.schema.findings import Origin
from feedermarket.scenario.schema.market import HorizonSection, LinksSection, MarketSection
from feedermarket.scenario.schema.network import FeederSection, SubstationSection
from feedermarket.scenario.schema.resources import GeneratorSection, StorageSection
from feedermarket.scenario.schema.section import Section, key, required
from feedermarket.scenario.schema.values import Name, Seed, Whole, one_of


class Scenario(Section):
    """A day of the market on one feeder."""

    version: Annotated[Whole, Field(ge=1, le=limits.FORMAT_VERSION)] = key(
        limits.FORMAT_VERSION, "", "The version of this format."
    )
    name: Name | None = key(None, "", "Names the run. Unset: the scenario's file name.")
    seed: Seed = key(1, "", "Seeds every random draw. The same seed repeats a run exactly.")
    season: Annotated[Season, one_of(Season)] = key(
        "spring",
        "",
        "Selects the appliances in use, the bundled bands of wind and sun, and `typical` prices.",
    )
    horizon: HorizonSection = key(HorizonSection(), "", "The slots of the day.")
    feeder: FeederSection = required({"source": "ieee13"}, "", "The network.")
    substation: SubstationSection = key(SubstationSection(), "", "The wholesale supply.")
    aggregators: AggregatorsSection = key(AggregatorsSection(), "", "The demand.")
    generators: tuple[GeneratorSection, ...] = key((), "", "Conventional and renewable generators.")
    storage: tuple[StorageSection, ...] = key((), "", "Batteries.")
    market: MarketSection = key(MarketSection(), "", "The algorithm and its tolerances.")
    links: LinksSection = key(LinksSection(), "", "Lost and late messages.")

    _origin: Origin = PrivateAttr(default_factory=Origin)

    @property
    def origin(self) -> Origin:
        """The file that this came from, and the line of each key."""
        return self._origin
