# Each target first makes .venv and installs the pinned versions into it.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-clients test-largest test-oldest lint check-wheel docs task-pages speed coverage figures leaderboard protocol-rows live-search live-rows notebooks

demo: .venv/.rl
	$(BIN)/massive-mimo compare

# The tests start many processes, which share the bytecode.
test: .venv/.dev
	$(BIN)/python -m compileall -q massive_mimo_env solvers
	$(BIN)/pytest -n auto --dist worksteal

test-slow: .venv/.dev
	$(BIN)/pytest -m "slow and not largest" -n auto --dist worksteal

test-clients: .venv/.dev build/clients/current/.done build/clients/safe/.done build/clients/tracers/.done
	$(BIN)/pytest -m clients -n auto --dist worksteal -rP

test-largest: .venv/.dev
	$(BIN)/pytest -m largest

test-oldest:
	$(PYTHON) -m venv build/oldest
	build/oldest/bin/pip install --quiet -c constraints-oldest.txt -e ".[rl,multiagent,cluster,dev]"
	build/oldest/bin/pytest -m "not largest and not clients" -n auto --dist worksteal

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/python .ci/check-prose massive_mimo_env solvers benchmarks examples
	$(BIN)/mypy

check-wheel: .venv/.dev
	.ci/check-wheel

docs: .venv/.dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir build/doctrees . build/site

task-pages: .venv/.dev
	$(BIN)/python benchmarks/task_pages.py --measure

speed: .venv/.dev
	$(BIN)/python benchmarks/speed.py

coverage: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/interval_coverage.py

figures: .venv/.rl
	$(BIN)/python benchmarks/paper_figures.py --out docs/figures
	$(BIN)/python benchmarks/task_figures.py --out docs/figures
	$(BIN)/python benchmarks/animation.py

leaderboard: .venv/.rl
	set -e; for study in benchmarks/leaderboard/*.toml; do \
		name=$$(basename $$study .toml); \
		$(BIN)/massive-mimo compare --study $$study --out results/$$name; \
		$(BIN)/python -c "from solvers.study.folder import pack; pack('results/$$name', 'benchmarks/leaderboard/$$name')"; \
	done
	$(BIN)/python benchmarks/transfer.py results/networks results/transfer.csv
	$(BIN)/python benchmarks/leaderboard_page.py

protocol-rows: .venv/.rl
	$(BIN)/massive-mimo benchmark --suite small --out results/small --references default \
		--agents graph-lagrangian,ppo-lagrangian,ppo-pid,p3o,ppo-state-augmented
	$(BIN)/massive-mimo benchmark --suite large --out results/large --references default \
		--agents graph-lagrangian,ppo-lagrangian,ppo-shared-lagrangian
	$(BIN)/python benchmarks/leaderboard_page.py --store results/small results/large

live-search: .venv/.rl
	mkdir -p results
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/live_search.py --out results/live_search.jsonl

live-rows: .venv/.rl
	$(BIN)/massive-mimo benchmark --suite live --out results/live --references optimum,best-constant,drift-plus-penalty \
		--agents replay-lagrangian,feedback-loop,ppo-pid,graph-lagrangian
	$(BIN)/python benchmarks/leaderboard_page.py --suite live --store results/live

notebooks: .venv/.dev
	MASSIVE_MIMO_NO_PROGRESS=1 PATH="$(CURDIR)/$(BIN):$$PATH" jupyter execute --inplace notebooks/*.ipynb

$(BIN)/python:
	$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and 'Python 3.11 or newer is needed: run make PYTHON=python3.11')"
	$(PYTHON) -m venv .venv

.venv/.rl: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet -c constraints.txt -e ".[rl]"
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet -c constraints.txt -e ".[rl,multiagent,cluster,dev,docs]"
	touch $@ .venv/.rl

build/clients/current/.done: pyproject.toml constraints.txt tests/clients/current.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet -c constraints.txt -e ".[rl,multiagent]" -r tests/clients/current.txt
	touch $@

build/clients/safe/.done: pyproject.toml tests/clients/safe.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet -e . -r tests/clients/safe.txt
	$(@D)/bin/pip install --quiet --no-deps fast-safe-rl==0.1.0 omnisafe==0.5.0
	touch $@

build/clients/tracers/.done: pyproject.toml tests/clients/tracers.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet -e . -r tests/clients/tracers.txt
	touch $@
