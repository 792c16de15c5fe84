PYTHON ?= python3
VENV ?= .venv
PYTEST = $(VENV)/bin/pytest -n auto --maxprocesses 4 --dist worksteal
KERNELS := $(wildcard jaxmsm/backends/*/kernels/*)
EXPERIMENTS = $(shell grep -l '^def main' experiments/*.py)
OPTIONS ?= --quick
SANITIZED ?= tests/backends/test_native.py tests/backends/test_cuda_kernels.py
LIST_DEPENDENCIES = import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')
# pip would use one core for this, and spend half of it on the packages' own tests.
export PIP_COMPILE = 0
MAKE_BYTECODE = $(VENV)/bin/python -m compileall -qq -j 0 -x 'site-packages/.*/tests/' $(VENV)/lib || true

.PHONY: demo docs manual test test-slow test-sweeps test-fallback test-cuda test-experiments lint sanitize

demo: $(VENV)/.core
	@echo "Fitting MSM(8) to the S&P 500. A first fit compiles for a few seconds."
	$(VENV)/bin/jaxmsm fit --example sp500

test: $(VENV)/.test
	$(PYTEST) -m "not slow and not sweep and not cuda"

# Longer checks, the manual's examples, and whatever needs processes of its own.
test-slow: $(VENV)/.test
	$(PYTEST) -m "slow and not sweep"

# More sizes and cases. Run them after any change to a filter or a backend.
test-sweeps: $(VENV)/.test
	$(PYTEST) -m sweep

# A cross-section of the tests, again without the native kernels.
test-fallback: $(VENV)/.test
	JAXMSM_BACKEND=jax $(PYTEST) -m fallback

# The CUDA kernels with no GPU: the public functions through the emulator, and the programs for a GPU. Needs Linux.
test-cuda: $(VENV)/.test $(VENV)/.cuda-compilers
	JAXMSM_BACKEND=cuda-emulated CXXFLAGS="-Wall -Wextra -Werror" $(PYTEST) -m "cuda and not sweep"

# That every experiment still runs.
test-experiments: $(addsuffix .quick,$(EXPERIMENTS))

experiments/%.quick: $(VENV)/.bench
	$(VENV)/bin/python experiments/$* $(OPTIONS)

# The manual as a site, in build/site.
docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 $(VENV)/bin/mkdocs build --strict

# Write into the manual what comes from the code: its reference, and its examples' output and pictures.
manual: $(VENV)/.test
	$(VENV)/bin/python docs/generate.py
	JAXMSM_REWRITE_MANUAL=1 $(PYTEST) tests/manual/test_examples.py -k a_page

lint: $(VENV)/.lint
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/clang-format --dry-run --Werror $(KERNELS)

# The kernels' tests, the CPU's and the emulated CUDA ones, under AddressSanitizer and UBSan. Needs GCC on Linux.
# Set JAXMSM_ALL_PROCESSORS=1 to cover the narrower instruction sets too.
sanitize: $(VENV)/.test
	rm -rf build/sanitized
	$(VENV)/bin/pip install --quiet --no-deps --target build/sanitized -C cmake.define.JAXMSM_SANITIZE=ON .
	test -f build/sanitized/jaxmsm_kernels/launcher.so
	PYTHONPATH=build/sanitized ASAN_OPTIONS=detect_leaks=0 \
	  CXXFLAGS="-g -fsanitize=address,undefined -fno-sanitize-recover=all" \
	  LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	  $(PYTEST) --capture=sys $(SANITIZED)

# The kernels are built while the dependencies install.
$(VENV)/.core: pyproject.toml CMakeLists.txt $(KERNELS)
	@echo "Creating the environment $(VENV). With the next two steps, that takes a minute or so on two idle cores."
	@$(PYTHON) -m venv $(VENV)
	@$(VENV)/bin/python -c "$(LIST_DEPENDENCIES)" > $(VENV)/requirements.txt
	@echo "Installing JAX and the other dependencies, and compiling the C++ kernels for this processor."
	@$(VENV)/bin/pip install --quiet --no-deps --editable . && echo "  jaxmsm is built." & kernels=$$!; \
	  $(VENV)/bin/pip install --quiet --requirement $(VENV)/requirements.txt && echo "  The dependencies are in."; \
	  dependencies=$$?; \
	  wait $$kernels && exit $$dependencies
	@echo "Compiling the dependencies' Python, so that they import quickly."
	@$(MAKE_BYTECODE)
	@touch $@

# NVRTC, and XLA's compiler for GPUs. That one is kept off the path, where it would look for a GPU in every process.
$(VENV)/.cuda-compilers: $(VENV)/.core
	$(VENV)/bin/pip install --quiet "cuda-bindings>=13,<14" "nvidia-cuda-nvrtc>=13,<14"
	version=$$($(VENV)/bin/python -c "import jaxlib; print(jaxlib.__version__)") && \
	  $(VENV)/bin/pip install --quiet --no-deps --upgrade --target $(VENV)/cuda-plugin \
	  jax-cuda13-pjrt==$$version jax-cuda13-plugin==$$version "nvidia-cuda-nvcc<14" "nvidia-nvvm<14"
	touch $@

# The stamp of an extra, such as .test. Given the name, pip keeps what is installed, and builds no kernels again.
# It must be installed, or pip would look for that name on PyPI.
$(VENV)/.%: $(VENV)/.core
	@echo "Installing the $* extra."
	@$(VENV)/bin/pip show --quiet jaxmsm
	@$(VENV)/bin/pip install --quiet 'jaxmsm[$*]'
	@$(MAKE_BYTECODE)
	@touch $@
