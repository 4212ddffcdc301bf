"""Turning nodes into instructions, and running them over whole columns."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from valuation.arrays import Floats, Integers
from valuation.compiled import kernel
from valuation.formulas.instructions import (
    FIELDS,
    OPERANDS,
    OPS,
    PLACE,
    Code,
    execute_at,
    interpreter,
    with_flags,
)
from valuation.formulas.nodes import Node, in_order
from valuation.lanes import LANES, load, new_rows, store

_CHUNK_ROWS = (
    257 * LANES
)  # with a power of two, all the roots of a row would compete for one place in the cache
_AT_THE_END = -1
_NO_LIVES = np.zeros(1)
_OP_CODES = {name: code for code, name in enumerate(OPS)}


class Assembly:
    """Instructions, the data that they read, and a register for each node. Register 0 holds zeros."""

    def __init__(self) -> None:
        self.registers: dict[Node, int] = {}
        self.rows: list[list[int]] = []
        self._size = 0
        self._data: list[Any] = []
        self._places: dict[int, int] = {}

    def register(self, node: Node) -> int:
        return self.registers.setdefault(node, len(self.registers) + 1)

    def reserve(self, values: Any) -> int:
        """The place of `values` in the data."""
        if id(values) not in self._places:
            self._places[id(values)], self._size = self._size, self._size + np.size(values)
            self._data.append(values)
        return self._places[id(values)]

    def emit(self, op: str, result: Node, args: Sequence[Node] = (), place: int = 0, width: int = 0) -> None:
        operands = [self.registers[arg] for arg in args] + [0] * (PLACE - OPERANDS - len(args))
        self.rows.append([_OP_CODES[op], self.register(result), *operands, place, width, 0])

    def compute(self, node: Node) -> None:
        if node.op == "constant":
            self.emit(node.op, node, place=self.reserve([node.detail]))
        elif node.op.startswith("life_"):
            self.emit(node.op, node, node.args, _AT_THE_END)
        elif node.detail is None:
            self.emit(node.op, node, node.args)
        else:
            self.emit(node.op, node, node.args, self.reserve(node.detail.packed), node.detail.packed.shape[1])

    def code(self) -> Code:
        code = np.array(self.rows, dtype=np.int32).reshape(-1, FIELDS)
        code[code[:, PLACE] == _AT_THE_END, PLACE] = self._size
        return code

    def data(self, lives: Floats) -> Floats:
        """`lives` are the packed life tables, which go last so that the code serves any basis."""
        reads_lives = any(row[PLACE] == _AT_THE_END for row in self.rows)
        return np.concatenate([*self._data, lives if reads_lives else []], axis=None)


class Evaluator:
    """Works out some nodes from their inputs, each of which is an array or one number for every row."""

    def __init__(self, roots: Sequence[Node], lives: Floats = _NO_LIVES) -> None:
        self.roots, self._nodes = roots, in_order(roots)
        self._assembly = assembly = Assembly()
        for node in self._nodes:
            assembly.register(node) if node.op == "input" else assembly.compute(node)
        self._code, self._data = assembly.code(), assembly.data(lives)
        self.inputs = [node for node in self._nodes if node.op == "input"]

    def __call__(self, inputs: Mapping[Node, Any], size: int) -> Floats:
        """Shaped (root, row)."""
        results = np.empty((len(self.roots), size))
        for rows, chunk in self.chunks(inputs, size):
            results[:, rows] = chunk[:, : rows.stop - rows.start]
        return results

    def varying(self, inputs: Mapping[Node, Any]) -> set[Node]:
        """The nodes that read an array."""
        found = {node for node in self.inputs if np.ndim(inputs[node])}
        for node in self._nodes:
            if not found.isdisjoint(node.args):
                found.add(node)
        return found

    def chunks(self, inputs: Mapping[Node, Any], size: int) -> Iterator[tuple[slice, Floats]]:
        """Some rows, and their results at the start of an array shaped (root, row) that is then used again."""
        number, varying = self._assembly.registers, self.varying(inputs)
        arrays = [node for node in self.inputs if node in varying]
        registers = new_rows(len(number) + 1)
        for node in set(self.inputs) - varying:
            registers[number[node]] = inputs[node]
        varies = np.array([node in varying for node in self._nodes if node.op != "input"], dtype=bool)
        fixed, wanted = int((~varies).sum()), [number[node] for node in self.roots]
        code = with_flags(np.vstack([self._code[~varies], self._code[varies]]), [fixed], wanted)
        steps = -(-min(size, _CHUNK_ROWS) // LANES)
        given, results = new_rows(len(arrays), steps), new_rows(len(self.roots), steps)
        wired = [np.array([number[node] for node in nodes], dtype=np.int64) for nodes in (arrays, self.roots)]
        for first in range(0, size, _CHUNK_ROWS):
            rows = slice(first, min(first + _CHUNK_ROWS, size))
            for target, node in zip(given, arrays, strict=True):
                target.ravel()[: rows.stop - first] = inputs[node][rows]
            _run(interpreter(), code, fixed, registers, self._data, wired[0], given, wired[1], results)
            yield rows, results.reshape(len(self.roots), steps * LANES)


@kernel
def _run(
    address: int,
    code: Code,
    fixed: int,
    registers: Floats,
    data: Floats,
    inputs: Integers,
    given: Floats,
    outputs: Integers,
    results: Floats,
) -> None:
    """The first so many instructions are `fixed`: they read no array."""
    execute_at(address, (code, 0, fixed, registers, data, 0, 0))
    for step in range(results.shape[1]):
        for index in range(len(inputs)):
            store(registers, inputs[index], load(given[index], step))
        execute_at(address, (code, fixed, len(code), registers, data, 0, 0))
        for index in range(len(outputs)):
            store(results[index], step, load(registers, outputs[index]))
