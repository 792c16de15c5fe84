PYTHON ?= python3
VENV ?= .venv

.PHONY: demo test lint

demo: $(VENV)/.core
	$(VENV)/bin/jaxmsm fit --example sp500

test: $(VENV)/.test
	$(VENV)/bin/pytest -n auto --maxprocesses 4

lint: $(VENV)/.lint
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install --quiet --editable .
	touch $@

# The stamp of an extra, such as .test.
$(VENV)/.%: $(VENV)/.core
	$(VENV)/bin/pip install --quiet --editable '.[$*]'
	touch $@
