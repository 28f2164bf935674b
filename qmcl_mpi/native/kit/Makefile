# make                   the library build/libqmcl.a
# make fortran           and the module build/qmcl.mod, with build/libqmcl_fortran.a
# make training          the first, and build/libqmcl_training.a. PYTHON is the one that has qmcl_mpi
# make fortran-training  all of these, and the module build/qmcl_training.mod
# make check             build both examples, and compare them with Python, on all instructions that this processor has
# make check-c           where there is no Fortran compiler
# Add OPENMP=-fopenmp for threads. After a change of flags, run `make clean`.
BUILD ?= build
CFLAGS ?= -O3
FFLAGS ?= -O2
OPENMP ?=
PYTHON ?= python3
# With these, a cell gets the same bits wherever it lies in a box, whatever CFLAGS or the compiler's defaults allow.
QMCL_CFLAGS ?= -std=c11 -fno-fast-math -ffp-contract=off -fPIC
ifeq ($(origin FC),default)
FC = gfortran
endif

HEADERS = $(wildcard src/*.h src/kernels/*.h)
OBJECTS = $(patsubst src/%.c,$(BUILD)/%.o,$(wildcard src/*.c))

.PHONY: all fortran training fortran-training check check-c check-fortran clean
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

# These two always run, since PYTHON may have changed.
training: all
	"$(PYTHON)" -m qmcl_mpi.embedded $(BUILD)/qmcl_python.h
	$(CC) $(CPPFLAGS) $(CFLAGS) $(QMCL_CFLAGS) -Isrc -I$(BUILD) -c training/qmcl_training.c -o $(BUILD)/training.o
	$(AR) rcs $(BUILD)/libqmcl_training.a $(BUILD)/training.o

fortran-training: fortran training
	cp training/qmcl_training.f90 $(BUILD)/training_module.f90
	cd $(BUILD) && $(FC) $(FFLAGS) -c training_module.f90 -o training_module.o
	$(AR) rcs $(BUILD)/libqmcl_training.a $(BUILD)/training_module.o

$(BUILD)/example_c: examples/example.c $(BUILD)/libqmcl.a
	$(CC) $(CFLAGS) $(QMCL_CFLAGS) $(OPENMP) -Isrc $(LDFLAGS) $^ -lm -o $@

$(BUILD)/example_fortran: examples/example.f90 $(BUILD)/libqmcl_fortran.a $(BUILD)/libqmcl.a
	$(FC) $(FFLAGS) $(OPENMP) -I$(BUILD) $(LDFLAGS) $^ -o $@

clean:
	rm -f $(OBJECTS) $(addprefix $(BUILD)/,libqmcl.a libqmcl_fortran.a qmcl.mod module.f90 module.o example_c example_fortran)
	rm -f $(addprefix $(BUILD)/,libqmcl_training.a qmcl_training.mod qmcl_python.h training.o training_module.f90 training_module.o)
