"""Rehearse a job for a GPU without having one, and record what the job would cost.

The real planner calls the card's compiled programs, but the calls only return zeros. The job's
real results come from the CPU, whose time is not counted.
"""

import copy
import os
import time
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
from gpu_cards import Card, absent_device
from gpu_cost import Cost, cost_of, dump_options, registers_in
from interpreter_lock import watching_lock

from ctgpu._counting import bits
from ctgpu._engine import compiling, workers
from ctgpu._engine.compiling import Runner, kernel_settings
from ctgpu._jobs import sieve_tasks
from ctgpu._methods import exact
from ctgpu._methods.importance import driver as importance
from ctgpu._methods.resampling import running
from ctgpu._methods.resampling.gpu_kernels import Turns
from ctgpu._methods.splitting import block_moves
from ctgpu._support import threads

# JAX's time on the host for a call or a transfer, which is assumed to hold the GIL throughout.
_DISPATCH_SECONDS = 70e-6


@dataclass(eq=False)
class Program:
    kernel: str
    compiled: Any
    compile_seconds: float  # of all cores
    cost: Cost
    seconds: float  # modelled, for a call in which each loop takes one turn


@dataclass
class Account:
    calls: Counter[Program] = field(default_factory=Counter)
    transfers: int = 0  # apart from the arguments of calls
    waits: int = 0  # of the host within calls
    # Modelled, each call with the turns that its loops took.
    running_seconds: Counter[Program] = field(default_factory=Counter)
    transfer_seconds: float = 0  # modelled
    measured_seconds: float = 0  # of the host, on one core
    # The seconds of the samples in which the GIL was free, and in which it was held.
    sampled_seconds: list[float] = field(default_factory=lambda: [0.0, 0.0])
    forecast_seconds: float = 0  # the largest that the job gave for its choice of device
    _is_on_the_clock: bool = True

    @property
    def dispatch_seconds(self) -> float:
        return _DISPATCH_SECONDS * (self.calls.total() + self.transfers)

    @property
    def host_seconds(self) -> float:
        return self.measured_seconds + self.dispatch_seconds

    @property
    def gil_seconds(self) -> float:
        """The part of `host_seconds` that no other core can share."""
        free, held = self.sampled_seconds
        return self.measured_seconds * (held / (free + held) if free else 1) + self.dispatch_seconds

    @property
    def compile_seconds(self) -> float:
        return sum(program.compile_seconds for program in self.calls)

    @property
    def kernel_seconds(self) -> float:
        return self.running_seconds.total() + self.transfer_seconds

    @contextmanager
    def off_the_clock(self) -> Iterator[None]:
        start, self._is_on_the_clock = time.perf_counter(), False
        yield
        self.measured_seconds -= time.perf_counter() - start
        self._is_on_the_clock = True

    def note_sample(self, seconds: float, is_gil_held: bool) -> None:
        self.sampled_seconds[is_gil_held] += seconds * self._is_on_the_clock


_programs: dict[Any, Program] = {}


class DryRunner(Runner):
    def __init__(self, card: Card, account: Account) -> None:
        super().__init__(absent_device(card))
        self._card, self._account = card, account

    @property
    def memory(self) -> int:
        # JAX's default share.
        return self._card.gigabytes * 10**9 * 3 // 4

    @property
    def compiler_options(self) -> dict[str, Any]:
        return dump_options(self._dump)

    def call(
        self, kernel: Callable[..., Any], static: tuple[Hashable, ...], *arguments: Any
    ) -> Any:
        with kernel_settings():
            compiled = self.compile(kernel, static, arguments)
        with self._account.off_the_clock():
            self._note_call(_programs[compiled], arguments)
            self._transfer(arguments, waits=False)
            return _results_of(compiled)

    def _note_call(self, program: Program, arguments: tuple[Any, ...]) -> None:
        account, seconds = self._account, program.seconds
        account.calls[program] += 1
        account.waits += program.cost.waits
        for lengths in (one for one in arguments if isinstance(one, Turns)):
            for turn, length in zip(program.cost.turns, map(int, lengths), strict=True):
                seconds += (length - 1) * self._card.seconds(turn)
                account.waits += length
        account.running_seconds[program] += seconds

    def _compile(self, kernel: Callable[..., Any], *rest: Any) -> Any:
        with self._account.off_the_clock(), TemporaryDirectory() as self._dump:
            # With the time of ptxas, which is a child process.
            start = sum(os.times()[:4])
            compiled = super()._compile(kernel, *rest)
            taken = sum(os.times()[:4]) - start
            cost = cost_of(compiled.as_text(), registers_in(Path(self._dump)))
        _programs[compiled] = Program(
            kernel.__name__, compiled, taken, cost, self._card.seconds(cost)
        )
        return compiled

    def send(self, arrays: Any) -> Any:
        with self._account.off_the_clock():
            self._transfer(arrays, waits=False)
            self._account.transfers += 1
            return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), arrays)

    def fetch(self, arrays: Any) -> Any:
        with self._account.off_the_clock():
            fetched = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), arrays)
            self._transfer(fetched, waits=True)
            self._account.transfers += 1
            return fetched

    def _transfer(self, arrays: Any, waits: bool) -> None:
        size = sum(leaf.nbytes for leaf in jax.tree.leaves(arrays) if isinstance(leaf, np.ndarray))
        self._account.transfer_seconds += self._card.transfer_seconds(size, waits)


@cache
def _results_of(compiled: Any) -> Any:
    return compiled.out_info


@contextmanager
def rehearsal(card: Card) -> Iterator[Account]:
    """Plan every job for `card`, with one host thread. The account is complete only on exit."""
    account, cpu = Account(), Runner(jax.devices("cpu")[0])
    dry = DryRunner(card, account)
    run, move = running._run, block_moves.Mover._call

    def run_on_both(*arguments: Any) -> Any:
        if arguments[-1] is cpu:
            return run(*arguments)
        run(*arguments)
        with account.off_the_clock():
            return run(*arguments[:-1], cpu)

    def move_on_both(mover: block_moves.Mover, *arguments: Any) -> Any:
        move(mover, *arguments)
        with account.off_the_clock():
            twin = copy.copy(mover)
            twin._runner = cpu
            return move(twin, *arguments)

    def on_both(work: Callable[..., Any]) -> Callable[..., Any]:
        """For work whose last argument is a device."""

        def both(*arguments: Any) -> Any:
            # The dry run's results are zeros, so it may divide 0 by 0.
            with np.errstate(invalid="ignore"):
                work(*arguments)
            with account.off_the_clock():
                return work(*arguments[:-1], cpu.device)

        return both

    def note_forecast(_: workers.LocalWorkers, kernel_seconds: float) -> None:
        account.forecast_seconds = max(account.forecast_seconds, float(kernel_seconds))

    replacements = [
        (workers.LocalWorkers, "settle", note_forecast),
        (sieve_tasks, "sieve_bands", on_both(sieve_tasks.sieve_bands)),
        (importance, "weight_sums", on_both(importance.weight_sums)),
        (exact, "fourfold_tails", on_both(exact.fourfold_tails)),
        (compiling, "Runner", lambda device: cpu if device in (None, cpu.device) else dry),
        (running, "_run", run_on_both),
        (block_moves.Mover, "_call", move_on_both),
        (bits, "_shared_bits", on_both(bits._shared_bits)),
        (workers.LocalWorkers, "_slots", lambda _: [dry.device]),
        (workers, "check_device", lambda _: None),
        (threads, "core_count", lambda: 1),
    ]
    with ExitStack() as patches, watching_lock(account.note_sample):
        for replacement in replacements:
            patches.enter_context(patch.object(*replacement))
        start = time.perf_counter()
        yield account
        account.measured_seconds += time.perf_counter() - start
