"""A result as one self-contained HTML page."""

from outlast.report.page import summary_html, write_report

__all__ = ["summary_html", "write_report"]
