# Every target sets up .venv first. Only Python 3.11+ and make are needed.
PYTHON ?= python3
BIN := .venv/bin
SCENARIO ?= configs/stripes_caseB.yaml
FIGURES := fig1 fig2 fig3 fig4 fig5 fig6 fig7 figS1
FIGURE_FLAGS := $(if $(filter-out 0,$(QUICK)),--quick) $(if $(SCHEME),--scheme $(SCHEME))

.PHONY: run install test lint validate studies figures $(FIGURES) claims waves persistence sweep solver-table bench clean

run: install
	$(BIN)/phenomig macro $(SCENARIO)

install: .venv/.has-base

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter base,$*),,[$*])"
	$(BIN)/python -m compileall -q phenomig_cli
	@touch $@

test: .venv/.has-dev
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal

lint: .venv/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

validate: .venv/.has-dev
	$(BIN)/python -m pytest -m validation --capture no --quiet

studies: install
	$(BIN)/python -m studies $(PARTS)

figures: install
	$(BIN)/python -m paper.figures $(FIGURE_FLAGS) $(FIGURES)

$(FIGURES): install
	$(BIN)/python -m paper.figures $(FIGURE_FLAGS) $@

claims: install
	$(BIN)/python -m paper.claims $(FIGURE_FLAGS)

waves: install
	$(BIN)/python -m paper.waves

persistence: install
	$(BIN)/python -m paper.persistence

sweep: install
	$(BIN)/phenomig sweep $(SCENARIO) --over epsilon=log:1e-4:1e-2:9

solver-table: install
	$(BIN)/python -m benchmarks.solver_table docs

bench: .venv/.has-bench
	$(BIN)/python -m benchmarks $(PARTS) $(if $(BESIDE),--beside $(BESIDE))

# Keeps runs/ and figures/.
clean:
	rm -rf .venv build dist .hypothesis .mypy_cache .pytest_cache .ruff_cache
