"""Readers for tables of observations, forecasts, wells, boreholes and pumping tests.

A file is first read as text (`table_files`), its columns are then recognised by their headings
(`columns`), and their values are converted to metres and seconds. Each reader also records an
account: lines of text that tell the user how the table was understood, and what was left out.
"""
