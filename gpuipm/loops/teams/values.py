"""The symbols that a team's function computes with."""

from collections.abc import Callable
from typing import Any

from gpuipm.loops.teams.code import Assign, Effect, Loop, Operand, Tree, recorder


def tree(value: "Int | int") -> Tree:
    """An integer, in recorded form."""
    return value.tree if isinstance(value, Int) else int(value)


def _of_integers(sign: str, *, reflected: bool = False) -> Callable[["Int", Any], "Int"]:
    def method(self: "Int", other: Any) -> "Int":
        if not isinstance(other, Int | int):
            return NotImplemented
        first, second = (tree(other), self.tree) if reflected else (self.tree, tree(other))
        return Int(first if sign == "+" and second == 0 else (sign, first, second))

    return method


class Int:
    """An integer that all the problems share. `//` and `%` are for those that are not negative."""

    def __init__(self, recorded: Tree) -> None:
        self.tree = recorded

    __add__ = __radd__ = _of_integers("+")
    __mul__ = __rmul__ = _of_integers("*")
    __sub__, __rsub__ = _of_integers("-"), _of_integers("-", reflected=True)
    __floordiv__, __mod__ = _of_integers("//"), _of_integers("%")
    __lt__, __gt__ = _of_integers("<"), _of_integers("<", reflected=True)
    __le__, __ge__ = _of_integers("<="), _of_integers("<=", reflected=True)
    equals = _of_integers("==")

    def __bool__(self) -> bool:
        raise TypeError("an Int is not known when recording: use `when` or `choose`")


def choose(test: Int, first: Int | int, second: Int | int) -> Int:
    """The first integer if the test is not zero, and otherwise the second."""
    return Int(("choose", test.tree, tree(first), tree(second)))


def real(value: Int) -> "Real":
    """An integer as a real. One that meets a real in arithmetic becomes so by itself."""
    return computed("of_integer", value.tree)


def operand(value: "Real | Int | float") -> Operand:
    """A real, in recorded form."""
    if isinstance(value, Int):
        value = real(value)
    if not isinstance(value, Real):
        return float(value)
    if not any(body is value.body for body in recorder().bodies):
        raise TypeError("a Real is used outside the loop or routine that made it: use a Variable")
    return value.name


def computed(operation: str, *operands: Any) -> "Real":
    """The result of one more statement."""
    recorder().add(Assign(name := recorder().name("r"), operation, operands))
    return Real(name)


def _of_reals(operation: str, *, reflected: bool = False) -> Callable[["Real", Any], "Real"]:
    def method(self: "Real", other: Any) -> "Real":
        pair = (other, self) if reflected else (self, other)
        return computed(operation, *map(operand, pair))

    return method


class Real:
    """A number of the problem. For tests, `&` is "and", and `maximum` is "or"."""

    def __init__(self, name: str) -> None:
        self.name, self.body = name, recorder().bodies[-1]

    __add__ = __radd__ = _of_reals("+")
    __mul__ = __rmul__ = __and__ = _of_reals("*")
    __sub__, __rsub__ = _of_reals("-"), _of_reals("-", reflected=True)
    __truediv__, __rtruediv__ = _of_reals("/"), _of_reals("/", reflected=True)
    __lt__, __gt__ = _of_reals("<"), _of_reals("<", reflected=True)
    __le__, __ge__ = _of_reals("<="), _of_reals("<=", reflected=True)

    def __neg__(self) -> "Real":
        return computed("negative", operand(self))

    def __abs__(self) -> "Real":
        return computed("abs", operand(self))

    def __pow__(self, exponent: float) -> "Real":
        """For a whole exponent, or for one of +-1/2."""
        if exponent < 0:
            return 1 / self**-exponent
        if exponent == 0.5:
            return sqrt(self)
        return self if exponent == 1 else self * self ** (exponent - 1)

    def __bool__(self) -> bool:
        raise TypeError("a Real is not known when recording: use `where` or `leave_unless`")


def sqrt(x: Any) -> Real:
    """NaN below zero."""
    return computed("sqrt", operand(x))


def where(test: Any, first: Any, second: Any) -> Real:
    """The first if the test is not zero. Unlike a product with the test, it stops a NaN."""
    return computed("where", operand(test), operand(first), operand(second))


def maximum(first: Any, second: Any) -> Real:
    """The first, unless the second is larger. So only a NaN in the first comes through."""
    return computed("maximum", operand(first), operand(second))


def minimum(first: Any, second: Any) -> Real:
    """The first, unless the second is smaller."""
    return computed("minimum", operand(first), operand(second))


def _change(operation: str, *operands: Any) -> None:
    """Outside a shared loop, one thread acts for the team."""
    effect: Any = Effect(operation, operands)
    if recorder().shared is None:
        effect = Loop(((recorder().name("i"), 0, 1),), [effect], is_shared=True)
    recorder().add(effect)


class Table:
    """Integers that the host has worked out. `table[k:]` starts k places on."""

    def __init__(self, start: Int) -> None:
        self.start = start

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return Table(self.start + index.start)
        return Int(("table", (self.start + index).tree))


class Vector:
    """Reals in the problem's workspace. `vector[k:]` is a view that starts k places on."""

    def __init__(self, start: Int) -> None:
        self.start = start

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return Vector(self.start + index.start)
        return computed("load", (self.start + index).tree)

    def __setitem__(self, index: Int | int, value: Any) -> None:
        _change("store", (self.start + index).tree, operand(value))


class Cell:
    """One real in the workspace, which lasts from one call to the next."""

    def __init__(self, start: Int) -> None:
        self._vector = Vector(start)

    @property
    def value(self) -> Real:
        """What it holds now."""
        return self._vector[0]

    def set(self, value: Any) -> None:
        """Change that."""
        self._vector[0] = value


class Rows:
    """The problem's own row of a two-dimensional argument. One row may serve every problem."""

    def __init__(self, argument: int) -> None:
        self._argument = argument

    def __getitem__(self, index: Int | int) -> Real:
        return computed("read", self._argument, tree(index))

    def __setitem__(self, index: Int | int, value: Any) -> None:
        _change("write", self._argument, tree(index), operand(value))
