PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint benchmark
.PRECIOUS: $(VENV)/.has-%

demo: $(VENV)/.has-bilatdask
	$(BIN)/bilatdask demo demo --overwrite

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal $(ARGS)

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "bilatdask needs Python 3.11 or later. Name one: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

# uv takes seconds where pip takes minutes. It does not read pip's settings, so pip is the fallback.
$(VENV)/.has-%: WHAT = '.$(if $(filter bilatdask,$*),,[$*])'
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	{ $(BIN)/python -m pip install -q uv && \
	  UV_NATIVE_TLS=1 $(BIN)/uv pip install -q --compile-bytecode -p $(BIN)/python -e $(WHAT); } || \
	  $(BIN)/python -m pip install -q -e $(WHAT)
	touch $@
