"""The method of "Quantum mechanical closure of partial differential equations with symmetries".

The paper is by Vales, Freeman, Slawinska and Giannakis. Its appendix lists the steps of two stages, and the modules
here follow them.

| section of the paper | what it builds | module |
|---|---|---|
| Data based formulation | the samples, with their delays, shared among the ranks | `samples` |
| Dynamical symmetries | each sample in every view of the symmetry group | `samples` |
| Offline stage, step 1 | the kernel matrix, as a low-rank factor or in blocks | `cholesky`, `bistochastic` |
| Offline stage, step 2 | the eigenfunctions of its bistochastic form, by SLEPc | `bistochastic`, `eigensolvers` |
| Offline stage, steps 3 and 4 | the transfer operator and the observables | `operators` |
| Offline stage, step 6 | the bandwidths, and the samples to condition on | `offline`, `selection` |
| Multi-trajectory data | one block of all this for each trajectory | `offline` |
| Offline stage, step 5; online stage | the density operators: transfer, conditioning, measurement | `density` |

Begin with `offline.learn_block`, and then read `density.DensityField`. In each step of a forecast,
`evaluators.online.OnlineClosure` exchanges the halos and calls that field. The Gaussian kernel itself is in `kernels`.

Only this package imports PETSc and SLEPc.
"""
