"""Reports: single HTML files that open offline."""

from feedermarket.report.run import write_report

__all__ = ["write_report"]
