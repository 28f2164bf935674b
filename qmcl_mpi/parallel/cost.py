"""Modelled work, and the time that it takes. Each algorithm states its own `Cost`, beside its code."""

import math
from dataclasses import astuple, dataclass, replace

VALUE_BYTES = 8


@dataclass(frozen=True)
class Rates:
    """The machine that the cost model assumes: one core in double precision, and its network."""

    flops: float = 4e10
    latency: float = 5e-6
    bandwidth: float = 4e9

    def seconds(self, cost: "Cost", ranks: int, speed: float = 1.0) -> float:
        hops = math.ceil(math.log2(max(ranks, 2)))
        waiting = self.latency * (hops * cost.collectives + cost.messages)
        moving = (2 * cost.collective_bytes + cost.message_bytes) / self.bandwidth
        return cost.flops / (self.flops * speed) + waiting + moving


@dataclass(frozen=True)
class Cost:
    """What the first rank does, in the ledger's terms."""

    flops: float = 0.0
    collectives: float = 0.0
    collective_bytes: float = 0.0
    messages: float = 0.0
    message_bytes: float = 0.0

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def on(self, ranks: int) -> "Cost":
        """A rank that works alone sends nothing."""
        return self if ranks > 1 else replace(Cost(), flops=self.flops)


def reductions(calls: float, values: float) -> Cost:
    """Collectives that carry ``values`` double-precision numbers between them."""
    return Cost(collectives=calls, collective_bytes=VALUE_BYTES * values)


@dataclass(frozen=True)
class Load:
    """Modelled seconds on one core: those that ranks share, in so many equal ``parts``; and those that each repeats.

    On several ranks, the ``collectives`` come on top. They carry so many bytes between them.
    """

    name: str
    shared: float = 0.0
    parts: int = 1
    serial: float = 0.0
    collectives: float = 0.0
    collective_bytes: float = 0.0

    def times(self, count: float) -> "Load":
        scaled = (count * value for value in (self.serial, self.collectives, self.collective_bytes))
        return Load(self.name, count * self.shared, self.parts, *scaled)

    def seconds(self, ranks: int) -> float:
        talking = Rates().seconds(Cost(0, self.collectives, self.collective_bytes), ranks) if ranks > 1 else 0.0
        return self.serial + self.shared * math.ceil(self.parts / ranks) / self.parts + talking
