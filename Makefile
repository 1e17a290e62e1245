# Every target sets up .venv and builds the library first, as far as that is needed.
PYTHON ?= python3
# The oldest supported torch that this Python can have. To use another: make TORCH=torch==2.16.0
TORCH ?= $(shell $(PYTHON) -c "import sys; print('torch==2.13.0' if sys.version_info < (3, 15) else 'torch')")
BENCH ?= bench
BIN := .venv/bin
# One instruction set and one GPU. With PIXELFEM_BUILD=full, the tests compare all instruction sets.
export PIXELFEM_BUILD ?= quick
# Faulting freed memory in again takes a fifth of the time of the compiler and of the tests. A benchmark stays as it is.
MALLOC := GLIBC_TUNABLES=glibc.malloc.hugetlb=1:glibc.malloc.trim_threshold=268435456:glibc.malloc.mmap_threshold=33554432
# Without its compiled files, Python translates the package again in each process that a test starts.
unexport PYTHONDONTWRITEBYTECODE

SANITIZERS := -fsanitize=address,undefined -fno-sanitize-recover=all
# Checks on every reference would multiply the time of the build and of the run.
# AddressSanitizer still checks every access to a field.
SANITIZERS += -fno-sanitize=null,alignment,pointer-overflow,object-size,vptr -fno-sanitize-address-use-after-scope
SANITIZERS += --param asan-instrumentation-with-call-threshold=0
PYTEST := $(MALLOC) OMP_NUM_THREADS=1 $(BIN)/pytest -q -rsfE --numprocesses 2 --dist worksteal
STRICT := --durations 5 -W error::pixelfem.errors.PixelfemWarning -W ignore::pixelfem.errors.LockingWarning

.PHONY: install emulation test examples lint docs sanitize wheel test-installs gpu demo bench clean

# Ninja knows what has changed, be it a file, an option or the processor.
install: .venv/installed
	$(MALLOC) $(BIN)/python setup.py --quiet build_ext --inplace

.venv/created:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --upgrade pip "setuptools>=77" ninja "$(TORCH)"
	touch $@

.venv/installed: .venv/created pyproject.toml
	$(MALLOC) $(BIN)/pip install --quiet --no-build-isolation --editable ".[test,docs]"
	touch $@

.venv/peers: .venv/installed
	$(BIN)/pip install --quiet --no-build-isolation --editable ".[bench]"
	touch $@

emulation: .venv/installed
	$(MALLOC) $(BIN)/python -m tests.emulation.build

test: install emulation
	$(PYTEST) $(STRICT)

examples: install emulation
	$(PYTEST) $(STRICT) -m full_size

# A second build, with g++. Python has no sanitizer of its own, so the runtime is preloaded, and leaks are not sought.
SANITIZED := $(MALLOC) CXX=g++ CXXFLAGS="-Og $(SANITIZERS)" LDFLAGS="$(SANITIZERS)"
SANITIZED += PIXELFEM_BUILD=quick PIXELFEM_CUDA=0 PIXELFEM_OBJECTS=build/sanitized-objects
# AddressSanitizer does not see the masked loads and stores of AVX. The portable code is the same but for those.
SANITIZED += PIXELFEM_INSTRUCTION_SET=portable
# Under the sanitizers these cases would take minutes.
TOO_LARGE := cuda_grid or backwards or visited_twice or within_its_tolerance or weak_phase or users_law or bits_depend
TOO_LARGE += or long_row or convection_alone or (emulated and (dtype0 or ignore_nan))
sanitize: .venv/installed
	$(SANITIZED) $(BIN)/python setup.py --quiet build --build-lib build/sanitized
	$(SANITIZED) $(BIN)/python -m tests.emulation.build
	$(SANITIZED) PYTHONPATH=$(CURDIR)/build/sanitized ASAN_OPTIONS=detect_leaks=0 \
	  LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)" \
	  $(PYTEST) --capture sys -k "not ($(TOO_LARGE))" \
	  tests/ops/test_sanitizers.py tests/ops/test_ops_values.py tests/nn/test_filters.py \
	  tests/solver/test_solve_multigrid.py tests/solver/test_aggregation.py tests/homogenisation/test_bounds.py \
	  tests/continuum/test_anisotropic.py "tests/continuum/test_enhanced.py::test_rubber_takes_few_iterations_and_agrees_with_lu"

# Torch brings its own libraries, so they stay out of the wheel.
wheel: .venv/created
	$(BIN)/pip install --quiet build auditwheel patchelf
	rm -rf build/wheel
	PIXELFEM_BUILD=full PIXELFEM_OBJECTS=build/wheel-objects \
	  $(BIN)/python -m build --wheel --no-isolation --outdir build/wheel
	PATH="$(CURDIR)/$(BIN):$$PATH" auditwheel repair --exclude libtorch_cpu.so --wheel-dir dist build/wheel/*.whl

test-installs: install
	$(BIN)/pytest -v -rsfE installs

gpu: export PIXELFEM_CUDA := 1
gpu: install .venv/peers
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
	rm -rf build dist pixelfem/*.so
