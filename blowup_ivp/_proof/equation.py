"""The initial value problem as a tape of exact operations, and its symbolic derivatives.

`record` builds the tape. The Taylor steps and the trap evaluate it, each in its own arithmetic.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Literal, NamedTuple, TypeAlias

Elementary: TypeAlias = Literal["exp", "log", "sin", "cos", "tanh", "sech", "atan"]
Form: TypeAlias = Mapping[int, Fraction]
"""A linear combination of nodes, as a map from each node to its weight. No weight is zero."""

ONE = 0  # the node whose value is 1
TIME = 1  # the node of t = |x - x0|, which the nodes of the state follow
# Whole powers up to this are multiplied out, so their base may vanish. Higher ones would make huge weights.
LARGEST_EXPANDED_POWER = 64


class Interval(NamedTuple):
    """A closed interval with exact ends. An exact number is an interval whose ends are equal."""

    lower: Fraction
    upper: Fraction

    @property
    def width(self) -> Fraction:
        return self.upper - self.lower

    @property
    def middle(self) -> Fraction:
        return (self.lower + self.upper) / 2


Box: TypeAlias = tuple[Interval, ...]


class Node(NamedTuple):
    """One operation on earlier nodes. `numbers` holds the weights of a sum, or the exponent of a power."""

    operation: Literal["input", "sum", "product", "power"] | Elementary
    operands: tuple[int, ...] = ()
    numbers: tuple[Fraction, ...] = ()


def constant(value: Fraction | int) -> Form:
    """Return the form of a number."""
    return {ONE: Fraction(value)} if value else {}


def single(node: int) -> Form:
    """Return the form of one node, with weight 1."""
    return {node: Fraction(1)}


def constant_value(form: Form) -> Fraction | None:
    """Return the number that a form stands for, or None if it involves any node but `ONE`."""
    return form.get(ONE, Fraction(0)) if form.keys() <= {ONE} else None


def combination(terms: Iterable[tuple[Fraction | int, Form]]) -> Form:
    """Return the sum of factor * form over the given pairs."""
    total: dict[int, Fraction] = {}
    for factor, form in terms:
        for node, weight in form.items():
            total[node] = total.get(node, 0) + factor * weight
    return {node: weight for node, weight in total.items() if weight}


def difference(first: Form, second: Form) -> Form:
    """Return the form first - second."""
    return combination([(1, first), (-1, second)])


class Tape:
    """A list of nodes, in which equal operations share a node, and from which no node is ever removed.

    So ``0 * log(y)`` is 0, but the logarithm stays, and y must be positive for the tape to have a value.
    """

    def __init__(self, size: int) -> None:
        self.state = range(TIME + 1, TIME + 1 + size)
        self.nodes = [Node("input")] * self.state.stop
        self.outer_derivatives: dict[int, int] = {}  # for each node g(a) with g elementary, the node of g'(a)
        self._indices: dict[Node, int] = {}

    def copy(self) -> "Tape":
        """Return a tape with the same nodes, to which others can be added without changing this one."""
        other = Tape(len(self.state))
        other.nodes = self.nodes.copy()
        other.outer_derivatives = self.outer_derivatives.copy()
        other._indices = self._indices.copy()
        return other

    def find(self, node: Node) -> int | None:
        """Return the index of a node, or None if it is not on the tape."""
        return self._indices.get(node)

    def _add(self, node: Node) -> int:
        """Return the index of a node, which is appended if it is new."""
        if node not in self._indices:
            self._indices[node] = len(self.nodes)
            self.nodes.append(node)
        return self._indices[node]

    def _factored(self, form: Form) -> tuple[Fraction, int]:
        """Return a weight and a node whose product is the form. Multiples, such as 1 - y and y - 1, share the node."""
        if not form:
            return Fraction(0), ONE
        operands = tuple(sorted(form))
        weight = form[operands[-1]]
        if len(operands) == 1:
            return weight, operands[0]
        return weight, self._add(Node("sum", operands, tuple(form[node] / weight for node in operands)))

    def node(self, form: Form) -> int:
        """Return a node whose value is that of the form."""
        weight, node = self._factored(form)
        return node if weight == 1 else self._add(Node("sum", (node,), (weight,)))

    def form(self, index: int) -> Form:
        """Return a node as a linear combination of nodes that are not sums."""
        operation, operands, weights = self.nodes[index]
        if operation != "sum":
            return single(index)
        return combination(zip(weights, map(self.form, operands), strict=True))

    def product(self, first: Form, second: Form) -> Form:
        """Return the form of first * second."""
        for one, other in ((first, second), (second, first)):
            if (factor := constant_value(one)) is not None:
                return combination([(factor, other)])
        first_weight, left = self._factored(first)
        second_weight, right = self._factored(second)
        node = self._add(Node("product", (min(left, right), max(left, right))))
        return {node: first_weight * second_weight}

    def power(self, base: Form, exponent: Fraction) -> Form:
        """Return the form of base ** exponent.

        A "power" node has a value where its base is positive or, if the exponent is whole, where it is not zero.
        """
        divides_by_zero = exponent < 0 and not base
        if exponent.denominator > 1 or abs(exponent) > LARGEST_EXPANDED_POWER or divides_by_zero:
            return single(self._add(Node("power", (self.node(base),), (exponent,))))
        if exponent < 0:
            weight, node = self._factored(base)
            inverse = ONE if node == ONE else self._add(Node("power", (node,), (exponent,)))
            return {inverse: weight**exponent.numerator}
        if exponent == 0:
            return constant(1)
        if exponent == 1:
            return base
        half = self.power(base, Fraction(exponent // 2))
        square = self.product(half, half)
        return self.product(square, base) if exponent % 2 else square

    def apply(self, name: Elementary, argument: Form) -> Form:
        """Return the form of an elementary function of the argument. Its derivative is put on the tape as well."""
        node = Node(name, (self.node(argument),))
        is_new = self.find(node) is None
        index = self._add(node)
        if is_new:
            self.outer_derivatives[index] = self.node(self._outer_derivative(name, argument))
        return single(index)

    def _outer_derivative(self, name: Elementary, argument: Form) -> Form:
        """Return the form of g'(argument), for the elementary function g of that name."""
        match name:
            case "exp":
                return self.apply("exp", argument)
            case "log":
                return self.power(argument, Fraction(-1))
            case "sin":
                return self.apply("cos", argument)
            case "cos":
                return combination([(-1, self.apply("sin", argument))])
            case "tanh":  # 1 - tanh**2 would be all rounding for a large argument
                return self.power(self.apply("sech", argument), Fraction(2))
            case "sech":
                return combination([(-1, self.product(self.apply("sech", argument), self.apply("tanh", argument)))])
            case "atan":
                denominator = combination([(1, constant(1)), (1, self.product(argument, argument))])
                return self.power(denominator, Fraction(-1))

    def derivative(self, index: int, known: dict[int, Form]) -> Form:
        """Return the derivative of a node, by the chain rule.

        `known` holds the derivatives of the inputs, which are zero if left out. It gains those of the other nodes.
        """
        needed, waiting = set(), [index]
        while waiting:
            node = waiting.pop()
            if node not in known and node not in needed:
                needed.add(node)
                waiting += self.nodes[node].operands
        for node in sorted(needed):
            known[node] = self._chain_rule(node, [known[operand] for operand in self.nodes[node].operands])
        return known[index]

    def _chain_rule(self, index: int, inner: list[Form]) -> Form:
        """Return the derivative of a node, given the derivatives `inner` of its operands."""
        operation, operands, numbers = self.nodes[index]
        if not any(inner):
            return {}
        if operation == "sum":
            return combination(zip(numbers, inner, strict=True))
        if operation == "product":
            left, right = map(self.form, operands)
            return combination([(1, self.product(left, inner[1])), (1, self.product(right, inner[0]))])
        if operation == "power":
            lowered = self.power(self.form(operands[0]), numbers[0] - 1)
            return combination([(numbers[0], self.product(lowered, inner[0]))])
        return self.product(self.form(self.outer_derivatives[index]), inner[0])

    def substitute(self, other: "Tape", inputs: Iterable[Form]) -> list[Form]:
        """Put every node of `other` on this tape, with `inputs` for its t and state, and return their forms."""
        forms = [constant(1), *inputs]
        for operation, operands, numbers in other.nodes[len(forms) :]:
            arguments = [forms[operand] for operand in operands]
            if operation == "sum":
                forms.append(combination(zip(numbers, arguments, strict=True)))
            elif operation == "product":
                forms.append(self.product(*arguments))
            elif operation == "power":
                forms.append(self.power(arguments[0], numbers[0]))
            elif operation != "input":
                forms.append(self.apply(operation, arguments[0]))
        return forms


@dataclass(frozen=True)
class System:
    """The problem dy/dt = f(t, y), forward from t = 0, for every initial state in the box `y0`.

    A parameter that is known only to lie in a ball is a component of y whose slope is zero.
    """

    tape: Tape
    slopes: tuple[int, ...]  # the node of each component of f
    y0: Box

    def copy(self) -> "System":
        """Return the same system, on a tape that may gain nodes."""
        return replace(self, tape=self.tape.copy())

    def derivatives(self, nodes: Sequence[int]) -> list[int]:
        """Return the nodes of the derivatives by t, along solutions, of the given nodes."""
        known = {TIME: constant(1)}
        for component, slope in zip(self.tape.state, self.slopes, strict=True):
            known[component] = self.tape.form(slope)
        return [self.tape.node(self.tape.derivative(node, known)) for node in nodes]

    def jacobian(self) -> list[int]:
        """Return the nodes of df/dy, row by row."""
        columns: list[dict[int, Form]] = [{node: constant(1)} for node in self.tape.state]
        return [self.tape.node(self.tape.derivative(slope, known)) for slope in self.slopes for known in columns]


def without_constants(system: System) -> tuple[System, list[int]]:
    """Return the system without its constant components, and the indices of the components that are kept.

    Components are constant if they start at exact values, and their slopes vanish identically while they keep them.
    They keep them for ever, since solutions are unique where the tape has a value. Ball arithmetic could not show
    that, and a solution in an invariant plane may be unstable across it.
    """
    kept = [i for i, start in enumerate(system.y0) if start.width]
    while True:
        tape = Tape(len(kept))
        variables = dict(zip(kept, map(single, tape.state), strict=True))
        state = [variables.get(i, constant(start.lower)) for i, start in enumerate(system.y0)]
        forms = tape.substitute(system.tape, [single(TIME), *state])
        moving = [i for i, slope in enumerate(system.slopes) if forms[slope] and i not in variables]
        if not moving:
            break
        kept = sorted(kept + moving)
    if not kept:  # the steps need at least one component
        return system.copy(), list(range(len(system.y0)))
    slopes = tuple(tape.node(forms[system.slopes[i]]) for i in kept)
    return System(tape, slopes, tuple(system.y0[i] for i in kept)), kept
