PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint bench bench-on-time

demo: .venv/.base
	$(BIN)/oximal demo

test: .venv/.dev
	$(BIN)/pytest -n auto

test-slow: .venv/.dev
	$(BIN)/pytest -m slow

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.bench
	$(BIN)/python benchmarks/against_peers.py $(ARGS)
	$(BIN)/python benchmarks/read_speed.py
	$(BIN)/python benchmarks/feeder_loop.py
	$(BIN)/python benchmarks/smart_home_speed.py

bench-on-time: .venv/.base
	$(BIN)/python benchmarks/on_time.py $(ARGS)

.venv/.base: setup.cfg
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.%: .venv/.base
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
