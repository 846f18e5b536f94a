PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
LOWEST := .venv-lowest
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal
CONDA ?= $(firstword $(foreach name,micromamba mamba conda,$(shell command -v $(name))))

.PHONY: demo test test-slow lint docs install modflow lowest

demo: $(INSTALLED)
	$(BIN)/geoinv invert experiment=pumping_test prior=ds method=rml

# glibc returns large arrays to the system at once, and the tests would wait on page faults.
test test-slow: export MALLOC_MMAP_THRESHOLD_ = 268435456
test test-slow: export MALLOC_TRIM_THRESHOLD_ = 1073741824
test: $(INSTALLED)
	$(PYTEST) -m "not slow"

test-slow: $(INSTALLED)
	$(PYTEST) -m slow

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(INSTALLED)
	$(BIN)/mkdocs build
	@echo "Open build/manual/index.html. To search it with no network, run $(BIN)/mkdocs serve."

install: $(INSTALLED)

$(INSTALLED): pyproject.toml scripts/install_torch.py
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python scripts/install_torch.py
	$(BIN)/pip install --quiet --editable ".[dev]"
	@# A test oracle only; its pins would hold back NumPy and pandas.
	$(BIN)/pip install --quiet --no-deps "pyemu>=1.3"
	@# The AGS4 parser needs none of its dependencies, whose pins would hold back pandas and rich.
	$(BIN)/pip install --quiet --no-deps "python-ags4>=1.2"
	touch $@

modflow: .modflow/bin/mf6

.modflow/bin/mf6:
	@test -n "$(CONDA)" || { echo "MODFLOW 6 is installed by micromamba, mamba or conda. Install one."; exit 1; }
	$(CONDA) create --yes --quiet --prefix $(CURDIR)/.modflow --override-channels --channel conda-forge modflow6=6.8.1

lowest: $(LOWEST)/installed
	$(LOWEST)/bin/python scripts/check_dependencies.py

$(LOWEST)/installed: pyproject.toml scripts/lowest_versions.py
	test -x $(LOWEST)/bin/pip || $(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python scripts/lowest_versions.py > $(LOWEST)/versions.txt
	$(LOWEST)/bin/pip install --quiet --no-compile --requirement $(LOWEST)/versions.txt --editable .
	touch $@
