# make        the solver, in closure/build. KIT names another folder, and PYTHON the one that has qmcl_mpi
# make data   the true trajectories, and initial.bin with the first state of each test trajectory
KIT ?= closure
PYTHON ?= python3
TRUTH ?= ../../configs/swe_auto.toml
MPIFC ?= mpifort
FFLAGS ?= -O3 -fstack-arrays

.PHONY: all data
all:
	test -d "$(KIT)" || "$(PYTHON)" -m qmcl_mpi export --out "$(KIT)"
	$(MAKE) -C "$(KIT)" fortran-training
	cd "$(KIT)/build" && $(MPIFC) $(FFLAGS) $(OPENMP) "$(CURDIR)/scheme.f90" "$(CURDIR)/shallow_water.f90" \
	    libqmcl_training.a libqmcl_fortran.a libqmcl.a -ldl -o shallow_water

data: training.h5 validation.h5 initial.bin

initial.bin: test.h5
	"$(PYTHON)" initial.py $< $@

%.h5:
	"$(PYTHON)" -m qmcl_mpi generate $(TRUTH) --split $* --out $@
