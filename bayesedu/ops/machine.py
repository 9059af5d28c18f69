"""A machine for scalar arithmetic. It is compiled once, and runs the small nodes of any graph."""

import math
from enum import IntEnum, auto

import numpy as np

from bayesedu._types import Array
from bayesedu.ops.jit import kernel


class Code(IntEnum):
    """What an instruction does with its operands. True and false are one and zero."""

    ADD = auto()
    SUBTRACT = auto()
    MULTIPLY = auto()
    DIVIDE = auto()
    NEGATE = auto()
    SQUARE = auto()
    POWER = auto()
    SQRT = auto()
    EXP = auto()
    LOG = auto()
    LOG1P = auto()
    SIGMOID = auto()
    SOFTPLUS = auto()
    ABS = auto()
    MAXIMUM = auto()
    MINIMUM = auto()
    LESS = auto()
    AT_MOST = auto()
    MORE = auto()
    AT_LEAST = auto()
    EQUAL = auto()
    SWITCH = auto()


@kernel
def run(program: Array, cells: Array) -> None:
    """Carry out each row of `program`: a `Code`, the cell of its result, and three of operands."""
    for row in range(len(program)):
        code, a, b = program[row, 0], cells[program[row, 2]], cells[program[row, 3]]
        if code == Code.ADD:
            y = a + b
        elif code == Code.MULTIPLY:
            y = a * b
        elif code == Code.SUBTRACT:
            y = a - b
        elif code == Code.DIVIDE:
            y = a / b
        elif code == Code.NEGATE:
            y = -a
        elif code == Code.SQUARE:
            y = a * a
        elif code == Code.POWER:
            y = a**b
        elif code == Code.SQRT:
            y = math.sqrt(a)
        elif code == Code.EXP:
            y = math.exp(a)
        elif code == Code.LOG:
            y = math.log(a)
        elif code == Code.LOG1P:
            y = math.log1p(a)
        elif code == Code.SIGMOID:
            y = 1 / (1 + math.exp(-a))
        elif code == Code.SOFTPLUS:
            y = math.log1p(math.exp(-abs(a))) + (a if a > 0 else 0.0)
        elif code == Code.ABS:
            y = abs(a)
        elif code == Code.MAXIMUM:
            y = a if a > b or a != a else b
        elif code == Code.MINIMUM:
            y = a if a < b or a != a else b
        elif code == Code.LESS:
            y = np.float64(a < b)
        elif code == Code.AT_MOST:
            y = np.float64(a <= b)
        elif code == Code.MORE:
            y = np.float64(a > b)
        elif code == Code.AT_LEAST:
            y = np.float64(a >= b)
        elif code == Code.EQUAL:
            y = np.float64(a == b)
        else:
            y = b if a != 0 else cells[program[row, 4]]
        cells[program[row, 1]] = y
