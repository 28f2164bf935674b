# make          the library, the program and its trajectories
# Then: mpirun -n 2 qmcl run train.toml --out results
ifeq ($(origin FC),default)
FC = gfortran
endif
FFLAGS ?= -O3 -fstack-arrays
KIT ?= closure
TRUTH ?= ../../configs/swe_auto.toml

.PHONY: all
all: water training.h5 validation.h5 test.h5

water: water.f90
	test -d "$(KIT)" || qmcl export --out "$(KIT)"
	$(MAKE) -C "$(KIT)" fortran
	$(FC) $(FFLAGS) $(OPENMP) -I"$(KIT)/build" $< "$(KIT)/build/libqmcl_fortran.a" "$(KIT)/build/libqmcl.a" -o $@

%.h5:
	qmcl generate $(TRUTH) --split $* --out $@
