"""The process behind `launch`."""

import importlib
import json
import sys

from qmcl_mpi.parallel.startup import world

team = world()
module, name, arguments = sys.argv[1:]
result = getattr(importlib.import_module(module), name)(team, *json.loads(arguments))
if team.is_root:
    print(json.dumps(result))
