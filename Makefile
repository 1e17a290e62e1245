# Every target sets up .venv and builds the library first, as far as that is needed.
PYTHON ?= python3
# The oldest supported torch. To use another: make TORCH=torch==2.14.1
TORCH ?= torch==2.13.0
BENCH ?= bench
BIN := .venv/bin
NATIVE := setup.py $(shell find csrc -type f)

SANITIZERS := -fsanitize=address,undefined -fno-sanitize-recover=all
# Checks on every reference keep the unrolled kernels' variables in memory, and each then takes minutes to compile.
# AddressSanitizer still checks every access to a field.
SANITIZERS += -fno-sanitize=null,alignment,pointer-overflow,object-size,vptr -fno-sanitize-address-use-after-scope
SANITIZERS += --param asan-instrumentation-with-call-threshold=0
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -q -rsfE --numprocesses 2 --dist worksteal

.PHONY: install test lint docs sanitize test-installs gpu demo bench clean

install: .venv/built

.venv/created:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --upgrade pip "setuptools>=77" ninja pybind11 "$(TORCH)"
	touch $@

.venv/installed: .venv/created pyproject.toml
	$(BIN)/pip install --quiet --no-build-isolation --editable ".[test,docs]"
	touch $@

.venv/built: .venv/installed $(NATIVE)
	$(BIN)/python setup.py --quiet build_ext --inplace
	touch $@

.venv/peers: .venv/installed
	$(BIN)/pip install --quiet --no-build-isolation --editable ".[bench]"
	touch $@

test: install
	$(PYTEST) --durations 10 -W error::pixelfem.errors.PixelfemWarning -W ignore::pixelfem.errors.LockingWarning

# A second build, with g++. Python has no sanitizer of its own, so the runtime is preloaded, and leaks are not sought.
SANITIZED := CXX=g++ CXXFLAGS="-O1 $(SANITIZERS)"
sanitize: .venv/installed
	$(SANITIZED) PIXELFEM_CUDA=0 PIXELFEM_OBJECTS=build/sanitized-objects LDFLAGS="$(SANITIZERS)" \
	  $(BIN)/python setup.py --quiet build --build-lib build/sanitized
	$(SANITIZED) PYTHONPATH=$(CURDIR)/build/sanitized ASAN_OPTIONS=detect_leaks=0 \
	  LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)" \
	  $(PYTEST) --capture sys -k "not gpu and not cuda_grid" \
	  tests/ops/test_sanitizers.py tests/ops/test_ops_values.py tests/nn/test_filters.py \
	  tests/solver/test_solve_multigrid.py tests/solver/test_aggregation.py tests/homogenisation/test_bounds.py \
	  tests/continuum/test_anisotropic.py "tests/continuum/test_enhanced.py::test_rubber_takes_few_iterations_and_agrees_with_lu"

test-installs: install
	$(BIN)/pytest -v -rsfE installs

gpu: export PIXELFEM_CUDA := 1
gpu: install .venv/peers
	$(BIN)/python setup.py --quiet build_ext --inplace
	$(BIN)/python -c "import sys, torch; torch.cuda.is_available() or sys.exit('torch finds no GPU; check the driver')"
	$(BIN)/pytest -q -rsfE -k gpu
	$(BIN)/pytest --benchmark-quiet --device cuda bench/test_ops.py

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: install
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs

demo: install
	$(BIN)/python examples/demo.py

bench: install .venv/peers
	$(BIN)/python -m pytest --benchmark-quiet $(BENCH)

clean:
	rm -rf build pixelfem/*.so .venv/built
