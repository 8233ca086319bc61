# Every target sets up what it needs, in .venv and build. It takes Python 3.11+ and a C++20 compiler.

PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)
JOBS := $(shell getconf _NPROCESSORS_ONLN)
NATIVE := $(shell find native -name '*.cpp' -o -name '*.h')
CPP := $(NATIVE) $(wildcard tests/native/*.cpp tests/native/*.h benchmarks/*.cpp platforms/windows/*)

.PHONY: demo docs site test lint format test-native test-threads test-arm test-package test-ray test-network simulate soak fuzz clean
.PRECIOUS: .venv/with-%

demo: .venv/with-examples
	$(BIN)/python examples/demo.py

## Runs the Python tests, and the native ones under AddressSanitizer and UBSan.
test: .venv/with-dev test-native
	$(BIN)/python -m pytest -q -n 2

.venv/tools:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q scikit-build-core pybind11 cmake ninja
	touch $@

# An editable install with one extra. Only the C++ that changed is compiled again.
.venv/with-%: .venv/tools pyproject.toml CMakeLists.txt $(NATIVE)
	@echo "Compiling lvqstore and installing its [$*] extra: a few minutes the first time"
	SKBUILD_BUILD_DIR=build/python $(BIN)/pip install -q --no-build-isolation -e '.[$*]'
	touch $@

# $(call debian,PACKAGES) installs those that are missing; it needs root only then.
debian = dpkg -s $(1) >/dev/null 2>&1 || (apt-get update -q && apt-get install -qy $(1))

# $(call native,FOLDER,FLAGS,CMAKE OPTIONS) configures and builds the native tests.
native = $(BIN)/cmake -S . -B build/$(1) -G Ninja -DLVQ_PYTHON=OFF -DLVQ_TESTS=ON \
	-DCMAKE_BUILD_TYPE=None -DCMAKE_CXX_FLAGS='$(2)' $(3) >/dev/null && $(BIN)/ninja --quiet -C build/$(1)
CHECKED := -O1 -g1 -DLVQ_HEAP_ROWS -D_GLIBCXX_ASSERTIONS -fno-sanitize-recover=all
HAS_SIMDE = $(if $(wildcard /usr/include/simde/x86/avx512.h),ON,OFF)

# Under AddressSanitizer and UBSan. With Debian's libsimde-dev, AVX-512 is tested on any processor.
test-native: .venv/tools
	$(call native,asan,$(CHECKED) -fsanitize=address -fsanitize=undefined,-DLVQ_EMULATE_AVX512=$(HAS_SIMDE))
	$(BIN)/ctest --test-dir build/asan --output-on-failure -j $(JOBS)

## Runs the native core under ThreadSanitizer.
# setarch: older ThreadSanitizer runtimes fail under wide address randomisation.
test-threads: .venv/tools
	$(call native,tsan,$(CHECKED) -fsanitize=thread) concurrency_test words_test
	setarch -R build/tsan/tests/native/words_test threads
	setarch -R build/tsan/tests/native/concurrency_test $(ROUNDS)

## Runs both NEON levels under QEMU, and carries snapshots from x86 to ARM and back.
test-arm: test-native
	$(call debian,g++-aarch64-linux-gnu qemu-user)
	$(call native,arm,-O2 -static,-DCMAKE_SYSTEM_NAME=Linux -DCMAKE_SYSTEM_PROCESSOR=aarch64 \
		-DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++)
	build/asan/tests/native/snapshot_test write build/arm/from-x86
	set -e; for cpu in cortex-a53 neoverse-n1; do \
		run="qemu-aarch64 -cpu $$cpu build/arm/tests/native"; \
		$$run/kernels_test; $$run/concurrency_test; \
		$$run/snapshot_test read build/arm/from-x86; \
		$$run/snapshot_test write build/arm/from-$$cpu; \
		build/asan/tests/native/snapshot_test read build/arm/from-$$cpu; \
	done

## Installs the last commit from a wheel, an sdist and a git URL, one extra at a time, and with the oldest frameworks.
test-package: .venv/with-dev
	$(BIN)/python -m pytest -q tests/installing

# Ray looks up outside addresses, so it runs where there is only loopback. That takes root.
ISOLATED = unshare -n sh -c 'ip link set lo up && exec "$$@"' - \
	env RAY_USAGE_STATS_ENABLED=0 RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0
## Tests shards on two Ray nodes, in a network namespace. Needs root.
test-ray: .venv/with-dev .venv/with-ray
	$(ISOLATED) $(BIN)/python -m pytest -q tests/distributed

## Cuts and restores the link of a shard's node, on a bridge between network namespaces. Needs root.
test-network: .venv/with-dev .venv/with-ray
	$(ISOLATED) RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=1 RAY_AUTH_MODE=token \
		RAY_AUTH_TOKEN="$$(cat /proc/sys/kernel/random/uuid)" $(BIN)/python -m pytest -q tests/network

FUZZ_SECONDS ?= 600
FUZZERS := snapshot words record
## Fuzzes every parser of stored bytes: the native ones for ten minutes each, then the Python ones.
fuzz: .venv/with-dev
	$(call debian,clang-16 libclang-rt-16-dev)
	$(call native,fuzz,$(CHECKED) -fsanitize=fuzzer-no-link -fsanitize=address -fsanitize=undefined \
		-Wno-pass-failed -DFUZZING_BUILD_MODE_UNSAFE_FOR_PRODUCTION,-DCMAKE_CXX_COMPILER=clang++-16) \
		$(FUZZERS:%=%_fuzzer) snapshot_test words_test
	mkdir -p $(FUZZERS:%=build/fuzz/%)
	build/fuzz/tests/native/snapshot_test write build/fuzz/snapshot
	build/fuzz/tests/native/words_test write > build/fuzz/words/seed
	printf '%s' '東京タワー，1998年.NET น้ำท่วม' > build/fuzz/words/letters
	printf '%s' '{"x":[1,{"y":"]"}],"a":{"b\"":{"":null}}}' > build/fuzz/record/seed
	printf '%s\n' $(FUZZERS) | xargs -P $(JOBS) -I NAME env build/fuzz/tests/native/NAME_fuzzer \
		-max_total_time=$(FUZZ_SECONDS) -timeout=10 -malloc_limit_mb=64 -verbosity=0 \
		-print_final_stats=1 -artifact_prefix=build/fuzz/ build/fuzz/NAME
	LVQSTORE_SOAK=1 $(BIN)/python -m pytest -q -s --timeout=3600 tests/formats/test_fuzzed_attachments.py

## Plays a million steps of several processes on one folder. `REPLAY=file` traces a saved failure.
simulate: .venv/with-dev
	PYTHONPATH=tests $(BIN)/python -m simulation --first $(or $(FIRST),0) --runs $(or $(RUNS),4000) \
		--jobs $(JOBS) $(if $(REPLAY),--replay $(REPLAY))

## Runs the durability tests at their full counts, in about 45 minutes.
soak: .venv/with-dev test-native
	LVQSTORE_SOAK=1 $(BIN)/python -m pytest -q -s --timeout=3600 tests/durability tests/adapters/test_new_model.py
	build/asan/tests/native/concurrency_test 10
	$(MAKE) test-threads ROUNDS=10
	$(MAKE) fuzz

TIDIED := $(filter-out native/simd/neon% native/port/windows.cpp,$(filter %.cpp,$(NATIVE)))
## Runs ruff, strict mypy, import-linter, clang-format and clang-tidy.
lint: .venv/with-dev .venv/with-ray
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/clang-format --dry-run --Werror $(CPP)
	printf '%s\n' $(TIDIED) | xargs -P $(JOBS) -n 1 $(BIN)/clang-tidy --quiet -p build/python

## Formats the Python and the C++.
format: .venv/with-dev
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(CPP)

## Rewrites the generated tables in the docs, from the code and from benchmarks/results.
docs: .venv/with-dev
	$(BIN)/python docs/generate.py

## Builds the manual and the API reference into build/site. A broken link or anchor fails it.
site: .venv/with-site
	$(BIN)/sphinx-build -q -E -W --keep-going -c docs -d build/doctrees . build/site

clean:
	rm -rf .venv build dist

include benchmarks/targets.mk platforms/targets.mk
