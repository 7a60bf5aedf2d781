PYTHON ?= python3
BIN := .venv/bin
export PATH := $(CURDIR)/.venv/kubernetes/bin:$(PATH)

.PHONY: install kubernetes demo lint docs test test-system stack bench

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

# The programs that the cluster's tests start. Without them, those tests skip.
kubernetes: .venv/kubernetes/bin/kube-apiserver

.venv/kubernetes/bin/kube-apiserver: | .venv/installed
	micromamba create --yes --quiet --prefix $(CURDIR)/.venv/kubernetes --override-channels --channel conda-forge \
		kubernetes-server=1.34 kubernetes-client=1.34 etcd actionlint

demo: install
	$(BIN)/heatcast demo

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/mkdocs build

test: install
	OMP_NUM_THREADS=1 $(BIN)/pytest --ignore tests/system --numprocesses 2 --dist loadfile

test-system: install
	$(BIN)/pytest tests/system

stack: install
	$(BIN)/python infra/stack.py

# The peers get an environment of their own, which also sees what .venv holds.
PACKAGES := -c "import site; print(site.getsitepackages()[0])"

.venv-bench/installed: .venv/installed benchmarks/speed/peers.txt benchmarks/speed/peer-dependencies.txt
	$(PYTHON) -m venv .venv-bench
	echo "import site; site.addsitedir('$$($(BIN)/python $(PACKAGES))')" > "$$(.venv-bench/bin/python $(PACKAGES))/heatcast.pth"
	.venv-bench/bin/python -m pip install --quiet --constraint constraints.txt -r benchmarks/speed/peer-dependencies.txt
	.venv-bench/bin/python -m pip install --quiet --no-deps -r benchmarks/speed/peers.txt
	touch $@

bench: .venv-bench/installed
	PYTHONPATH=benchmarks .venv-bench/bin/python benchmarks/speed $(ONLY)
