"""Taylor coefficients of the solution, and of every node along it, by the recurrences of automatic differentiation."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from flint import arb

from .balls import ZERO, ball, dot, function_value
from .system import System
from .tape import ONE, TIME

Series: TypeAlias = list[arb]


class Expander:
    """It holds the tape's numbers as balls, so make it at the working precision, once the tape is complete."""

    def __init__(self, system: System) -> None:
        self.system = system
        self._numbers = [[ball(number) for number in node.numbers] for node in system.tape.nodes]
        self._power_weights: dict[tuple[int, int], list[arb]] = {}

    def expand(self, time: arb, state: Sequence[arb], order: int) -> list[Series]:
        """For every solution through these balls: the state's coefficients 0 to `order`, and one fewer of the rest.

        If this returns, f is analytic on the balls.
        """
        tape = self.system.tape
        series: list[Series] = [[] for _ in tape.nodes]
        series[ONE], series[TIME] = [arb(1), *[ZERO] * order], [time, arb(1), *[ZERO] * order]
        for node, value in zip(tape.state, state, strict=True):
            series[node].append(value)
        rules = [(series[i].append, self._rule(i, series)) for i in range(tape.state.stop, len(series))]
        for k in range(order):
            for append, rule in rules:
                append(rule(k))
            for node, slope in zip(tape.state, self.system.slopes, strict=True):
                series[node].append(series[slope][k] / (k + 1))
        return series

    def _rule(self, index: int, series: list[Series]) -> Callable[[int], arb]:
        """What gives a node's coefficient k, from its operands' up to k and any node's below k."""
        node, numbers, own = self.system.tape.nodes[index], self._numbers[index], series[index]
        operands = [series[operand] for operand in node.operands]
        a, b = operands[0], operands[-1]

        def weighted_sum(k: int) -> arb:
            return dot(numbers, [operand[k] for operand in operands])

        def product(k: int) -> arb:
            return dot(a, b[k::-1])

        def square(k: int) -> arb:
            half = 2 * dot(a, a[k : k // 2 : -1])
            return half if k % 2 else half + a[k // 2] * a[k // 2]

        def power(k: int) -> arb:  # from a g' = p g a'
            if k == 0:
                return function_value(node, a[0])
            if node.numbers[0] == -1:
                return -dot(a[k:0:-1], own) * own[0]
            if (index, k) not in self._power_weights:
                self._power_weights[index, k] = [(numbers[0] * (k - j) - j) / k for j in range(k)]
            return dot(map(arb.__mul__, self._power_weights[index, k], a[k:0:-1]), own) / a[0]

        a_prime: Series = []

        def elementary(k: int) -> arb:  # from g' = partner * a'
            if k == 0:
                return function_value(node, a[0])
            a_prime.append(k * a[k])
            return dot(reversed(a_prime), series[self.system.tape.partners[index]]) / k

        rules = {"sum": weighted_sum, "product": square if a is b else product, "power": power}
        return rules.get(node.operation, elementary)
