"""Start-up, partitions, halos, reductions and tall-skinny algebra: the only importer of mpi4py."""
