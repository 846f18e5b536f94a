PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
LOWEST := .venv-lowest

.PHONY: demo test lint docs install lowest

demo: $(INSTALLED)
	$(BIN)/geoinv invert experiment=pumping_test prior=ds method=rml

# glibc returns large arrays to the system at once, and the tests would wait on page faults.
test: export MALLOC_MMAP_THRESHOLD_ = 268435456
test: export MALLOC_TRIM_THRESHOLD_ = 1073741824
test: $(INSTALLED)
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal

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
	touch $@

lowest: $(LOWEST)/installed
	$(LOWEST)/bin/python scripts/check_dependencies.py

$(LOWEST)/installed: pyproject.toml scripts/lowest_versions.py
	test -x $(LOWEST)/bin/pip || $(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python scripts/lowest_versions.py > $(LOWEST)/versions.txt
	$(LOWEST)/bin/pip install --quiet --no-compile --requirement $(LOWEST)/versions.txt --editable .
	touch $@
