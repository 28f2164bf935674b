"""Write the first state of each trajectory as an initial file of the solver:  python initial.py test.h5 initial.bin"""

import sys

import h5py
import numpy as np

GRAVITY = 9.81

with h5py.File(sys.argv[1]) as file:
    state = np.array([file["h"][:, 0], file["q"][:, 0]])  # (field, member, cell)
    dx = file["x"][1] - file["x"][0]
    dt = file["time"][1] - file["time"][0]
header = [state.shape[2], state.shape[1], dx, dt, GRAVITY]
np.concatenate([header, state.ravel()]).tofile(sys.argv[2])
