"""Finds the groups of a shared gate in a stock model, which repeats each row of it for the group's neurons."""

import math
from typing import NamedTuple

from torch import Tensor

_GLANCE = 2**16  # the values that are compared at every call


def group_of(gate: Tensor) -> int:
    """The size of the largest groups of neighbouring rows that are all equal."""
    if len(gate) < 2 or not gate[0].equal(gate[1]):
        return 1
    starts = (gate[1:] != gate[:-1]).any(1).nonzero()[:, 0] + 1
    return math.gcd(len(gate), *starts.tolist())


class GateGroups(NamedTuple):
    """What was last found of one gate."""

    size: int = 1
    stamp: object = None

    def now(self, gate: Tensor) -> "GateGroups":
        """Fused optimisers and writes to `.data` change no stamp, so the start of each row is always compared."""
        stamp = gate.data_ptr(), gate.is_inference() or gate._version
        if stamp == self.stamp:
            if self.size == 1:
                return self
            glance = gate[:, : max(_GLANCE // len(gate), 1)].unflatten(0, (-1, self.size))
            if glance.equal(glance[:, :1].expand_as(glance)):
                return self
        return GateGroups(group_of(gate), stamp)
