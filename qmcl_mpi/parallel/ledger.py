"""What this process has computed and sent, by which tests and benchmarks count work without a clock.

Keys: ``flops`` (matrix products only), ``collectives`` and ``collective_bytes`` (array reductions, gathers and
broadcasts), ``messages`` and ``message_bytes`` (halo sends); and in training ``read_bytes`` (of the scratch file),
``linearised_cells`` and ``validated_cells`` (each times its steps).
"""

from collections import Counter

ledger: Counter[str] = Counter()
