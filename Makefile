PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-lowest lint docs pictures bench bench-on-time bench-serving

demo: .venv/.base
	$(BIN)/oximal demo

# The tests start many processes, which would each compile the package if the environment forbids keeping that.
test: .venv/.dev
	$(BIN)/python -m compileall -q oximal
	$(BIN)/pytest -n auto

test-slow: .venv/.dev
	$(BIN)/pytest -m slow

# Each "name>=version" of setup.cfg becomes "name==version".
test-lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	sed -nE 's/^    ([a-z0-9_-]+)(\[[a-z]+\])?>=([0-9.]+)$$/\1==\3/p' setup.cfg > .venv-lowest/lowest.txt
	.venv-lowest/bin/pip install --quiet --constraint .venv-lowest/lowest.txt --editable ".[test]"
	.venv-lowest/bin/pytest -n auto

docs: .venv/.dev
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/site

pictures: .venv/.base
	$(BIN)/python docs/pictures.py

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.bench .venv-emhass/.made
	$(BIN)/python benchmarks/read_speed.py
	$(BIN)/python benchmarks/feeder_loop.py
	$(BIN)/python benchmarks/smart_home_speed.py
	$(BIN)/python benchmarks/against_peers.py $(ARGS)

bench-on-time: .venv/.base
	$(BIN)/python benchmarks/on_time.py $(ARGS)

bench-serving: .venv/.live
	$(BIN)/python benchmarks/serving.py

.venv/.base: setup.cfg
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.%: .venv/.base
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

# EMHASS has an environment of its own, so that its pinned versions do not slow or break the other peers.
.venv-emhass/.made:
	$(PYTHON) -m venv .venv-emhass
	.venv-emhass/bin/pip install --quiet "emhass>=0.18"
	touch $@
