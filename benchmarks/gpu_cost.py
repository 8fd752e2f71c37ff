"""Count what a kernel does on a GPU, from the HLO and the machine code that XLA makes of it.

Launches, waits and registers are counted. Bytes and operations are estimated from shapes, assuming
no help from fused multiply-adds, and that no operand is still in a cache from an earlier launch.
"""

import math
import re
import subprocess
import sysconfig
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(?:, (.*))?$")
_ARRAY = re.compile(r"\b(pred|[usf]\d+)\[([\d,]*)\]")
_CALLED_PARTS = "branch_computations|true_computation|false_computation|to_apply"
_NO_LAUNCH = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_REINDEXING = {"bitcast", "reshape", "broadcast", "transpose", "slice", "reverse", "pad"}
_LOOK_UPS = {"gather", "dynamic-slice", "dynamic-update-slice", "concatenate"}
_FREE = _NO_LAUNCH | _REINDEXING | {"copy", "iota", "bitcast-convert"}
# How many of the card's instructions an operation takes, where that is not 1.
_FLOAT_WORK = {"divide": 8, "sqrt": 10, "rsqrt": 10, "exponential": 18, "log": 28, "power": 60}
_FLOAT_WORK |= {"exponential-minus-one": 22, "log-plus-one": 32, "negate": 0, "abs": 0}
_WARP, _REDUCED_PER_THREAD = 32, 16
_INTEGER_WORK = {"divide": 20, "remainder": 20, "popcnt": 4, "clamp": 2}


class Launch(NamedTuple):
    bytes: int  # to and from the card's memory, where each operand is read once
    loaded: int  # bytes through its cache, with every repeated load
    float64: int
    integer: int
    threads: int = 2**31
    registers: int = 32  # of each thread
    tensor: int = 0  # the multiplications and additions of a matrix product


@dataclass
class Cost:
    launches: Counter[Launch] = field(default_factory=Counter)
    # The host waits at each branch and each loop of unknown length. Their bodies count once.
    waits: int = 0
    # One turn of each outermost loop of unknown length, in their order.
    turns: list["Cost"] = field(default_factory=list)


@dataclass
class _Instruction:
    name: str
    shape: str
    operation: str
    operands: list[str]
    attributes: str

    @cached_property
    def arrays(self) -> list[tuple[str, int]]:
        return [
            (kind, math.prod(int(side) for side in sides.split(",") if side))
            for kind, sides in _ARRAY.findall(self.shape)
        ]

    @property
    def size(self) -> int:
        return max((size for _, size in self.arrays), default=0)

    @property
    def bytes(self) -> int:
        return sum(_width(kind) * size for kind, size in self.arrays)

    @property
    def is_launched(self) -> bool:
        only_allocates = "AllocateBuffer" in self.attributes
        return not (
            self.operation in _NO_LAUNCH or self.operation.endswith("-done") or only_allocates
        )

    def called(self, role: str) -> list[str]:
        found = re.findall(rf"\b(?:{role})=(\{{.*?\}}|[^,]+)", self.attributes)
        return re.findall(r"%([^,}\s]+)", " ".join(found))


Computation = dict[str, _Instruction]


def cost_of(hlo: str, registers: dict[str, int]) -> Cost:
    computations = dict(_parse(hlo))

    def run(name: str, times: int, cost: Cost) -> None:
        for step in (steps := computations[name]).values():
            if step.operation == "while":
                if known := re.search(r'known_trip_count":\{"n":"(\d+)', step.attributes):
                    run(step.called("body")[0], times * int(known[1]), cost)
                    continue
                cost.turns.append(turn := Cost(waits=times))
                for part in step.called("body|condition"):
                    run(part, times, turn)
                cost.launches += turn.launches
                cost.waits += turn.waits
            elif step.operation in ("conditional", "call"):
                cost.waits += times * (step.operation == "conditional")
                for part in step.called(_CALLED_PARTS):
                    run(part, times, cost)
            elif step.operation == "fusion" and not _is_product(step):
                if not registers:
                    raise ValueError(
                        "XLA left no PTX to count registers in; adapt dump_options to this JAX"
                    )
                launch = _fusion(computations[step.called("calls")[0]])
                # A fusion without code repeats another fusion. Assume the largest register count.
                needed = registers.get(re.sub(r"\W", "_", step.name), max(registers.values()))
                cost.launches[launch._replace(registers=needed)] += times
            elif step.is_launched:
                operands = [steps[name] for name in step.operands]
                moved = step.bytes + sum(operand.bytes for operand in operands)
                tensor = _product_operations(step, operands) if _is_product(step) else 0
                cost.launches[Launch(moved, moved, 0, 0, tensor=tensor)] += times

    run("ENTRY", 1, cost := Cost())
    return cost


def _is_product(step: _Instruction) -> bool:
    return "__cublas" in step.attributes or "gemm" in step.name


def _product_operations(product: _Instruction, operands: list[_Instruction]) -> int:
    """Matrices m × k and k × n take 2mkn operations, which their three sizes give away."""
    left, right = (operand.size for operand in operands[:2])
    return 2 * math.isqrt(left * right * product.arrays[0][1])


def dump_options(folder: str) -> dict[str, str]:
    """Compiler options that leave the PTX in a folder. Newer XLA does so only if asked by name."""
    return {"xla_dump_to": folder, "xla_dump_emitter_re": "ptx"}


def registers_in(folder: Path) -> dict[str, int]:
    """The registers of each function in the PTX that XLA has left in a folder."""
    ptxas, found = next(Path(sysconfig.get_path("purelib")).glob("nvidia/*/bin/ptxas")), {}
    for file in (file for file in folder.glob("*.ptx") if ".entry" in file.read_text()):
        target = re.search(r"\.target (\w+)", file.read_text())[1]
        command = [ptxas, "--verbose", "--gpu-name", target, file, "-o", file.with_suffix(".cubin")]
        report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
        for name, count in re.findall(r"entry function '(\w+)'.*?Used (\d+) reg", report, re.S):
            found[name] = int(count)
    return found


def _parse(hlo: str) -> Iterator[tuple[str, Computation]]:
    for entry, name, body in re.findall(r"^(ENTRY )?%(\S+) .*\{\n((?:  .*\n)+)\}", hlo, re.M):
        steps = {}
        for line in re.sub(r"/\*.*?\*/|, metadata=\{.*?\}", "", body).splitlines():
            if not (match := _INSTRUCTION.match(line)):
                raise ValueError(f"cannot read this line of HLO: {line}")
            label, shape, operation, operands, attributes = match.groups("")
            operands = re.findall(r"%([^,\s]+)", operands)
            steps[label] = _Instruction(label, shape, operation, operands, attributes)
        yield entry.strip() or name, steps


def _fusion(steps: Computation) -> Launch:
    """Estimate a fusion's work. A value is computed again for each index it is needed under."""
    uses: dict[str, dict[int, int]] = defaultdict(dict)  # instruction -> index -> evaluations
    moved = loaded = float64 = integer = threads = 0
    root = list(steps.values())[-1]
    for output in [steps[name] for name in root.operands] if root.operation == "tuple" else [root]:
        while output.operation == "bitcast":
            output = steps[output.operands[0]]
        if output.operation in ("dynamic-update-slice", "scatter"):  # in place
            output = steps[output.operands[1 + (output.operation == "scatter")]]
        uses[output.name][0] = output.size
        moved, threads = moved + output.bytes, max(threads, output.size)
    for step in reversed(steps.values()):
        count, operands = sum(uses[step.name].values()), [steps[name] for name in step.operands]
        if step.operation == "parameter":
            moved += step.bytes * min(count, step.size) // max(step.size, 1)
            for times in uses[step.name].values():
                # A value that is used this often is the same for a whole warp, which loads it once.
                loads = times // _WARP if times >= _WARP * step.size else times
                loaded += step.bytes * loads // max(step.size, 1)
            integer += count
        for place, operand in enumerate(operands):
            for index, times in uses[step.name].items():
                uses[operand.name].update(_operand_use(step, operand, place, index, times))
        if step.operation == "reduce":
            count = count * operands[0].size // step.size
            threads = max(threads, count // _REDUCED_PER_THREAD)
        if step.operation not in _FREE and count:
            kinds = {kind for value in (step, *operands) for kind, _ in value.arrays}
            if "f64" in kinds and step.operation not in {"select", *_LOOK_UPS}:
                float64 += count * _FLOAT_WORK.get(step.operation, 1)
            else:
                words = 2 if max(map(_width, kinds)) == 8 else 1
                words *= words if step.operation == "multiply" else 1
                integer += count * words * _INTEGER_WORK.get(step.operation, 1)
    return Launch(moved, loaded, float64, integer, threads)


def _operand_use(
    step: _Instruction, operand: _Instruction, place: int, index: int, times: int
) -> dict[int, int]:
    if step.operation in ("reduce", "concatenate"):
        times = max(times * operand.size // step.size, 1)
    if step.operation in _LOOK_UPS:
        index = hash((index, step.name, place))
    elif step.operation in {"reduce", *_REINDEXING}:
        sides = [_ARRAY.search(value.shape)[2] for value in (step, operand)]
        index = hash((index, step.operation, step.attributes.split(", to_apply")[0], *sides))
    return {index if operand.size > 1 else 0: times}


def _width(kind: str) -> int:
    return 1 if kind == "pred" else int(kind[1:]) // 8
