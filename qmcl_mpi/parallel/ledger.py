"""What this process has computed and sent, against which the cost model is checked.

Keys: ``flops`` (matrix products only), ``collectives`` and ``collective_bytes`` (array reductions,
gathers and broadcasts), ``messages`` and ``message_bytes`` (halo sends).
"""

from collections import Counter

ledger: Counter[str] = Counter()
