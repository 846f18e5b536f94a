"""Figures of results, and the HTML reports that hold them. Each report is a single file."""
