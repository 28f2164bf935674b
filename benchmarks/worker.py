"""The process behind `launch`."""

import importlib
import json
import sys

from qmcl_mpi.parallel.startup import world

comm = world()
module, name, arguments = sys.argv[1:]
result = getattr(importlib.import_module(module), name)(comm, *json.loads(arguments))
if comm.is_root:
    print(json.dumps(result))
