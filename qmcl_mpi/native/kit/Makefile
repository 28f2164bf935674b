# make              the library build/libqmcl.a
# make fortran      and the module build/qmcl.mod, with build/libqmcl_fortran.a
# make check        build both examples, and compare them with Python, on all instructions that this processor has
# make check-c      where there is no Fortran compiler
# Add OPENMP=-fopenmp for threads. After a change of flags, run `make clean`.
BUILD ?= build
CFLAGS ?= -O3
FFLAGS ?= -O2
OPENMP ?=
# With these, a cell gets the same bits wherever it lies in a box, whatever CFLAGS or the compiler's defaults allow.
QMCL_CFLAGS ?= -std=c11 -fno-fast-math -ffp-contract=off -fPIC
ifeq ($(origin FC),default)
FC = gfortran
endif

HEADERS = $(wildcard src/*.h src/kernels/*.h)
OBJECTS = $(patsubst src/%.c,$(BUILD)/%.o,$(wildcard src/*.c))

.PHONY: all fortran check check-c check-fortran clean
all: $(BUILD)/libqmcl.a
fortran: $(BUILD)/libqmcl.a $(BUILD)/libqmcl_fortran.a
check: check-c check-fortran

check-c check-fortran: check-%: $(BUILD)/example_%
	$< weights.qmcl examples/expected.txt

$(BUILD):
	mkdir -p $@

$(BUILD)/%.o: src/%.c $(HEADERS) | $(BUILD)
	$(CC) $(CPPFLAGS) $(CFLAGS) $(QMCL_CFLAGS) $(OPENMP) -c $< -o $@

$(BUILD)/libqmcl.a: $(OBJECTS)
	$(AR) rcs $@ $^

# Every compiler writes a module into the folder where it runs.
$(BUILD)/libqmcl_fortran.a: fortran/qmcl.f90 | $(BUILD)
	cp $< $(BUILD)/module.f90
	cd $(BUILD) && $(FC) $(FFLAGS) -c module.f90 -o module.o
	$(AR) rcs $@ $(BUILD)/module.o

$(BUILD)/example_c: examples/example.c $(BUILD)/libqmcl.a
	$(CC) $(CFLAGS) $(QMCL_CFLAGS) $(OPENMP) -Isrc $(LDFLAGS) $^ -lm -o $@

$(BUILD)/example_fortran: examples/example.f90 $(BUILD)/libqmcl_fortran.a $(BUILD)/libqmcl.a
	$(FC) $(FFLAGS) $(OPENMP) -I$(BUILD) $(LDFLAGS) $^ -o $@

clean:
	rm -f $(OBJECTS) $(addprefix $(BUILD)/,libqmcl.a libqmcl_fortran.a qmcl.mod module.f90 module.o example_c example_fortran)
