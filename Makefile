# Each target makes the environment that it needs. Choose the interpreter with PYTHON=python3.13.
PYTHON ?= python3
VENV ?= .venv
RUN := $(VENV)/bin/python -m

.PHONY: demo test test-slow test-oldest lint docs notebooks bench clean

demo: $(VENV)/has-demo
	$(RUN) experiments demo

PYTEST := pytest -n auto --maxprocesses 4 -q

test: $(VENV)/has-test
	$(RUN) $(PYTEST) --noconftest tests/fresh
	$(RUN) $(PYTEST) --dist loadfile --no-loadscope-reorder

# Only the tests that `test` skips.
test-slow: $(VENV)/has-test
	JADMM_FULL=1 $(RUN) $(PYTEST) -m slow --noconftest tests/fresh
	JADMM_FULL=1 $(RUN) $(PYTEST) -m slow --dist loadfile

CORE := tests/test_driver.py tests/test_optax_bridge.py tests/losses tests/operators tests/penalties \
	tests/default/test_regression.py tests/estimators/test_contracts.py tests/solving/test_eager.py

test-oldest:
	PIP_CONSTRAINT=$(abspath tests/oldest.txt) $(MAKE) .venv-oldest/has-test VENV=.venv-oldest
	.venv-oldest/bin/python -m $(PYTEST) --dist loadfile $(CORE)

lint: $(VENV)/has-test $(VENV)/has-lint
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

docs: $(VENV)/has-docs
	$(RUN) mkdocs build --strict

# Runs the notebooks. With SAVE=--inplace it also stores their outputs.
notebooks: $(VENV)/has-notebooks
	PATH="$(abspath $(VENV))/bin:$$PATH" jupyter-execute $(SAVE) notebooks/*.ipynb

# scico pins an older JAX, so it gets an environment of its own.
.venv-scico/has-scico:
	$(PYTHON) -m venv .venv-scico
	.venv-scico/bin/python -m pip install --quiet scico
	touch $@

# adelie pins an old NumPy but runs on the new one. It has no wheel for some Pythons.
bench: $(VENV)/has-bench .venv-scico/has-scico
	-$(RUN) pip install --quiet --no-deps --only-binary :all: adelie
	SCICO_PYTHON=.venv-scico/bin/python $(RUN) experiments benchmark $(if $(DATA),--data $(DATA))

clean:
	rm -rf $(VENV) dist results site

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(VENV)/bin/python
	$(RUN) pip install --quiet --editable ".[$*]"
	touch $@
