"""Feeders from OpenDSS, MATPOWER, pandapower and plain tables. Each reader is imported when it is used."""

from dataclasses import replace
from pathlib import Path

from feedermarket import bundled
from feedermarket.errors import refuse
from feedermarket.formats.feeders.imported import Imported
from feedermarket.formats.feeders.tables.folder import ABOUT_FILE
from feedermarket.formats.feeders.tables.read import read_tables
from feedermarket.formats.feeders.tables.write import write_tables

__all__ = ["BUNDLED", "Imported", "read_feeder", "write_tables"]

BUNDLED = ("ieee13", "ieee34", "ieee37", "ieee123", "feeder1500", "ieee8500", "european-lv")
_BUNDLED_FOLDER = bundled.DATA / "feeders"
_KINDS = f"a .dss, .m or pandapower .json file, a folder of tables, or one of {', '.join(BUNDLED)}"


def read_feeder(source: object, folder: Path = Path()) -> Imported:
    """Read a bundled name, a path from `folder`, or a pandapower network. A bundled name wins over a path."""
    if not isinstance(source, str | Path):
        from feedermarket.formats.feeders.pandapower.read import convert_network

        return convert_network(source, "the pandapower network")
    if source in BUNDLED:
        imported = read_tables(_BUNDLED_FOLDER / source)
        return replace(imported, feeder=replace(imported.feeder, name=str(source)))
    path = folder / Path(source).expanduser()
    try:
        path.stat()
    except (OSError, ValueError):
        raise refuse(path, "", "there is no such file or folder", f"name {_KINDS}") from None
    if path.is_dir():
        return read_tables(path)
    match path.suffix.lower():
        case ".dss" | ".txt":
            from feedermarket.formats.feeders.opendss.read import read_opendss

            return read_opendss(path)
        case ".m":
            from feedermarket.formats.feeders.matpower.read import read_matpower

            return read_matpower(path)
        case ".json" if path.name != ABOUT_FILE:
            from feedermarket.formats.feeders.pandapower.read import read_pandapower

            return read_pandapower(path)
        case ".csv" | ".json":
            raise refuse(path, "", "one table is not a feeder", "name the folder that holds all the tables")
    raise refuse(path, "", "this is not a kind of feeder file that can be read", f"name {_KINDS}")
