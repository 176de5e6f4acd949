"""A day's results: the tables, the settlement, and the folder that holds them."""

from feedermarket.results.assembly import assemble
from feedermarket.results.folder import FILE_NAMES, load_result, write_result
from feedermarket.results.result import Result

__all__ = ["FILE_NAMES", "Result", "assemble", "load_result", "write_result"]
