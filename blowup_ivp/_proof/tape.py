"""A function as a list of exact operations, and its derivatives."""

from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Literal, NamedTuple, TypeAlias

Elementary: TypeAlias = Literal["exp", "log", "sin", "cos", "tanh", "sech"]
Form: TypeAlias = Mapping[int, Fraction]
"""A linear combination of nodes: the weight of each, none of them zero."""

ONE = 0  # the node whose value is 1
TIME = 1  # the node of t = |x - x0|; the state's follow it
# Whole powers up to this are multiplied out, so their base may vanish. Higher ones would make huge weights.
LARGEST_PRODUCT = 64


class Node(NamedTuple):
    """One operation on earlier nodes. `numbers` holds the weights of a sum, or the exponent of a power."""

    operation: Literal["input", "sum", "product", "power"] | Elementary
    operands: tuple[int, ...] = ()
    numbers: tuple[Fraction, ...] = ()


def constant(value: Fraction | int) -> Form:
    return {ONE: Fraction(value)} if value else {}


def single(node: int) -> Form:
    return {node: Fraction(1)}


def constant_value(form: Form) -> Fraction | None:
    return form.get(ONE, Fraction(0)) if form.keys() <= {ONE} else None


def combination(terms: Iterable[tuple[Fraction | int, Form]]) -> Form:
    total: dict[int, Fraction] = {}
    for factor, form in terms:
        for node, weight in form.items():
            total[node] = total.get(node, 0) + factor * weight
    return {node: weight for node, weight in total.items() if weight}


class Tape:
    """Equal operations share a node, and no node is ever removed.

    So ``0 * log(y)`` is 0, but the logarithm stays, and y must be positive for the tape to have a value.
    """

    def __init__(self, size: int) -> None:
        self.state = range(TIME + 1, TIME + 1 + size)
        self.nodes = [Node("input")] * self.state.stop
        self.partners: dict[int, int] = {}  # for each elementary function, the node of its derivative
        self._index: dict[Node, int] = {}

    def copy(self) -> "Tape":
        other = Tape(len(self.state))
        other.nodes, other.partners, other._index = self.nodes.copy(), self.partners.copy(), self._index.copy()
        return other

    def find(self, node: Node) -> int | None:
        return self._index.get(node)

    def _record(self, node: Node) -> int:
        if node not in self._index:
            self._index[node] = len(self.nodes)
            self.nodes.append(node)
        return self._index[node]

    def _factored(self, form: Form) -> tuple[Fraction, int]:
        """A weight and a node with that product. Multiples of a sum, as 1 - y and y - 1, share the node."""
        if len(form) <= 1:
            return next(((weight, node) for node, weight in form.items()), (Fraction(0), ONE))
        operands = tuple(sorted(form))
        weight = form[operands[-1]]
        return weight, self._record(Node("sum", operands, tuple(form[node] / weight for node in operands)))

    def node(self, form: Form) -> int:
        weight, node = self._factored(form)
        return node if weight == 1 else self._record(Node("sum", (node,), (weight,)))

    def form(self, index: int) -> Form:
        """A node in terms of nodes that are not sums."""
        operation, operands, weights = self.nodes[index]
        return combination(zip(weights, map(self.form, operands), strict=True)) if operation == "sum" else single(index)

    def product(self, first: Form, second: Form) -> Form:
        for one, other in ((first, second), (second, first)):
            if (factor := constant_value(one)) is not None:
                return combination([(factor, other)])
        (a, left), (b, right) = self._factored(first), self._factored(second)
        return {self._record(Node("product", (min(left, right), max(left, right)))): a * b}

    def power(self, base: Form, exponent: Fraction) -> Form:
        """A node "power" needs a base that is positive or, for a whole exponent, not zero."""
        if exponent.denominator > 1 or abs(exponent) > LARGEST_PRODUCT or (exponent < 0 and not base):
            return single(self._record(Node("power", (self.node(base),), (exponent,))))
        if exponent < 0:
            weight, node = self._factored(base)
            inverse = ONE if node == ONE else self._record(Node("power", (node,), (exponent,)))
            return {inverse: weight**exponent.numerator}
        if exponent <= 1:
            return base if exponent else constant(1)
        half = self.power(base, Fraction(exponent // 2))
        return self.product(self.product(half, half), base if exponent % 2 else constant(1))

    def apply(self, name: Elementary, argument: Form) -> Form:
        node = Node(name, (self.node(argument),))
        is_new, index = self.find(node) is None, self._record(node)
        if is_new:
            self.partners[index] = self.node(self._outer_derivative(name, argument))
        return single(index)

    def _outer_derivative(self, name: Elementary, argument: Form) -> Form:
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

    def derivative(self, index: int, known: dict[int, Form]) -> Form:
        """By the chain rule. `known` holds the derivatives of the inputs, zero if left out, and gains the others."""
        needed, waiting = set(), [index]
        while waiting:
            if (node := waiting.pop()) not in known and node not in needed:
                needed.add(node)
                waiting += self.nodes[node].operands
        for node in sorted(needed):
            known[node] = self._chain_rule(node, [known[operand] for operand in self.nodes[node].operands])
        return known[index]

    def _chain_rule(self, index: int, inner: list[Form]) -> Form:
        operation, operands, numbers = self.nodes[index]
        if not any(inner):
            return {}
        if operation == "sum":
            return combination(zip(numbers, inner, strict=True))
        if operation == "product":
            return combination((1, self.product(self.form(operands[i]), inner[1 - i])) for i in (0, 1))
        if operation == "power":
            return combination(
                [(numbers[0], self.product(self.power(self.form(operands[0]), numbers[0] - 1), inner[0]))]
            )
        return self.product(self.form(self.partners[index]), inner[0])

    def replay(self, other: "Tape", inputs: Iterable[Form]) -> list[Form]:
        """Record every node of `other` here, with `inputs` for its t and state."""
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
