# Other systems and other Pythons. All of it runs on Linux x86-64.

.PHONY: wheels wheel-linux wheel-windows wine test-windows build-macos check-platforms test-pythons
WINDOWS := $(CURDIR)/build/windows
WINE := $(CURDIR)/platforms/wine
BARE := PATH=$(CURDIR)/build/wheels/linux/bin build/wheels/linux/bin/python
MAIN_JOB := tests/installing/main_job.py
WINDOWS_TESTS ?= tests/adapters/test_langchain_standard.py $(addprefix tests/,cli/test_command.py \
	durability filters formats keywords records store system upkeep vectors)

# $(call zig_wheel,TARGET,OPTIONS) leaves a wheel with this system's tag in build/zig/TARGET/wheel.
zig_wheel = rm -rf build/zig/$(1)/wheel && $(BIN)/pip wheel -q --no-deps --no-build-isolation . \
	-w build/zig/$(1)/wheel -Cbuild-dir=build/zig/$(1) -Ccmake.toolchain-file=$(CURDIR)/platforms/zig.cmake \
	-Ccmake.define.LVQ_ZIG_TARGET=$(1) -Cinstall.strip=false $(2)

## Builds a manylinux and a Windows wheel into dist, and runs an application on each, with no compiler. Needs root.
# Each system then reads the store that the other wrote.
wheels: wheel-linux wheel-windows wine
	rm -rf build/wheels && $(BIN)/python -m venv build/wheels/linux
	$(BARE) -m pip install -q --only-binary :all: "$$(ls dist/*linux*.whl)[langchain]"
	$(BIN)/python platforms/windows_python.py build/wheels/windows "$$(ls dist/*win_amd64.whl)[langchain]"
	$(BARE) $(MAIN_JOB) write build/wheels/from-linux
	$(WINE) build/wheels/windows/python.exe $(MAIN_JOB) write build/wheels/from-windows
	$(BARE) $(MAIN_JOB) read build/wheels/from-windows
	$(WINE) build/wheels/windows/python.exe $(MAIN_JOB) read build/wheels/from-linux

wheel-linux: .venv/with-cross
	$(call zig_wheel,x86_64-linux-gnu.2.28)
	rm -f dist/*linux*.whl
	$(BIN)/auditwheel repair --plat manylinux_2_28_x86_64 --only-plat -w dist build/zig/x86_64-linux-gnu.2.28/wheel/*.whl

build/windows/bare/python.exe: platforms/windows_python.py | .venv/with-cross
	$(BIN)/python platforms/windows_python.py $(@D)

wheel-windows: .venv/with-cross build/windows/bare/python.exe
	$(call zig_wheel,x86_64-windows-gnu,-Ccmake.define.LVQ_WINDOWS_PYTHON=$(WINDOWS)/bare)
	$(BIN)/wheel tags --remove --platform-tag win_amd64 build/zig/x86_64-windows-gnu/wheel/*.whl
	mkdir -p dist && rm -f dist/*win_amd64.whl && cp build/zig/x86_64-windows-gnu/wheel/*.whl dist

wine:
	$(call debian,wine64 wine iproute2)

## Runs the engine's tests and LangChain's standard suite on Windows CPython, under Wine. Needs root.
# Its pyarrow is the oldest that we allow. The newest refuse numpy 1, which Wine needs.
test-windows: wheel-windows wine
	$(BIN)/python platforms/windows_python.py $(WINDOWS)/tests "$$(ls dist/*win_amd64.whl)[langgraph,llamaindex]" \
		hypothesis langchain-tests pandas polars psutil pyarrow==19.0.1 pytest-timeout pytest-xdist
	$(WINE) $(WINDOWS)/tests/python.exe -m pytest -q -n 2 -p no:cacheprovider $(WINDOWS_TESTS)

## Compiles and links for macOS on both processors. Nothing is run.
build-macos: .venv/with-cross
	$(call zig_wheel,aarch64-macos.13.3)
	$(call zig_wheel,x86_64-macos.13.3)

## Compiles and type-checks the code that only Windows or macOS runs.
check-platforms: .venv/with-dev .venv/with-cross
	mkdir -p build/platforms && cd build/platforms && printf '%s\n' \
		$(foreach file,port/cpu port/windows,'x86_64-windows-gnu ../../native/$(file).cpp') \
		$(foreach file,port/cpu port/posix port/sqlite_calls simd/neon_dot,'aarch64-macos ../../native/$(file).cpp') | \
		xargs -P $(JOBS) -L 1 $(BIN)/python -m ziglang c++ -std=c++20 -Wall -Wextra -Werror \
		-Wno-nullability-completeness -I../../native -c -target
	$(BIN)/mypy --platform win32 engine/lvqstore/_system/_windows.py engine/lvqstore/_system/_platform.py

PYTHONS ?= $(shell platforms/pythons)
## Runs the Python tests on each of 3.11 to 3.13 that is installed, in an environment of its own.
test-pythons:
	set -e; for python in $(PYTHONS); do \
		home=build/pythons/$$($$python -c 'import sys; print(sys.implementation.cache_tag)'); \
		test -d $$home/venv || $$python -m venv $$home/venv; \
		$$home/venv/bin/pip install -q -Cbuild-dir=$$home/native '.[test]'; \
		$$home/venv/bin/python -m pytest -q -n 2; \
	done
