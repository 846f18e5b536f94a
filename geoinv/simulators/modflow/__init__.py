"""MODFLOW 6 models: running, importing and exporting them."""
