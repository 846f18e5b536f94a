"""FILTERSIM: filter-based pattern simulation (Zhang, Switzer and Journel 2006).

`patterns` cuts a training image into patterns and sorts them into classes, `pasting` builds a field
from them, and `prior` is the public class, which does that on several grids from coarse to fine.
"""
