# After `qmcl export MODEL --out DIR`: make KIT=DIR. The program goes into DIR/build.
KIT ?= $(error set KIT to the folder that `qmcl export` wrote)
MPIFC ?= mpifort
FFLAGS ?= -O3 -fstack-arrays

.PHONY: all
all:
	$(MAKE) -C "$(KIT)" fortran
	cd "$(KIT)/build" && $(MPIFC) $(FFLAGS) $(OPENMP) "$(CURDIR)/scheme.f90" "$(CURDIR)/shallow_water.f90" \
	    libqmcl_fortran.a libqmcl.a -o shallow_water
