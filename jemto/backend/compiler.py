"""Options for XLA's CPU compiler. They change between versions of JAX, so each is tried before it is used."""

import re
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

_PASSES_OFF, _VECTOR_BITS = "xla_disable_hlo_passes", "xla_cpu_prefer_vector_width"
_OPTIMISATION = "xla_backend_optimization_level"
_ALWAYS: dict[str, Any] = {
    # Keeps the barriers of `backend.control.settled` until after fusion.
    _PASSES_OFF: "cse_barrier_expander",
    # Leaves only matrix products to XLA's library, whose short sums are several times slower than plain loops.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
# Together these halve the time to compile, and cost about a tenth of the speed.
_HASTY: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False, _OPTIMISATION: 2}
# The passes that each of the `Traits` does without.
_NEEDLESS = {
    "brief": "while-loop-invariant-code-motion,while-loop-constant-sinking",
    "fine_grained": "cpu-parallel-task-assigner",
    "short_sums": "tree_reduction_rewriter",
    "tiny_loops": "small-while-loop-hoisting",
}
_WIDE: dict[str, Any] = {_VECTOR_BITS: 512}

# With wide vectors JAX 0.10 computes a wrong arctan. So a program gets them only if it does nothing but move
# data, plain arithmetic, and those elementary functions that the tests compare at both widths.
# fmt: off
_WIDE_FUNCTIONS = {
    "cosine", "exponential", "exponential_minus_one", "log", "log_plus_one", "power", "rsqrt", "sine", "sqrt",
    "tan", "tanh",
}
_WIDE_OPERATIONS = _WIDE_FUNCTIONS | {
    "abs", "add", "and", "bitcast_convert", "broadcast_in_dim", "case", "ceil", "clamp", "compare", "concatenate",
    "constant", "convert", "custom_call", "divide", "dot_general", "dynamic_slice", "dynamic_update_slice", "floor",
    "gather", "iota", "is_finite", "maximum", "mesh", "minimum", "multiply", "negate", "not", "optimization_barrier",
    "or", "output_operand_alias", "pad", "reduce", "reduce_window", "remainder", "reshape", "return", "reverse",
    "round_nearest_afz", "round_nearest_even", "scatter", "select", "shift_left", "shift_right_arithmetic",
    "shift_right_logical", "sign", "slice", "sort", "square", "subtract", "transpose", "while", "xor",
}
# fmt: on


class Traits(NamedTuple):
    """What is known of a program before it is compiled.

    Attributes:
        brief: it will run for less time than it takes to compile.
        fine_grained: its loops end sooner than a second core can be woken, so none is split.
        short_sums: no sum is long enough to gain accuracy from being taken in stages, which keeps it from fusing.
        tiny_loops: XLA might make one kernel of a whole loop, and would then fail on the barriers in it.
    """

    brief: bool = False
    fine_grained: bool = False
    short_sums: bool = False
    tiny_loops: bool = False


BESIDE_CALLS = Traits(brief=True, fine_grained=True, tiny_loops=True)
"""For a method whose generations wait for calls in Python, so that its own speed matters little."""


def options(platform: str, traits: Traits) -> dict[str, Any]:
    """For a program with these traits."""
    if platform != "cpu":
        return {}
    chosen = dict(_accepted(tuple((_ALWAYS | (_HASTY if traits.brief else _WIDE)).items())))
    if _PASSES_OFF in chosen:
        needless = [_NEEDLESS[name] for name, holds in traits._asdict().items() if holds]
        chosen[_PASSES_OFF] = ",".join([chosen[_PASSES_OFF], *needless])
    return chosen


def build(lowered: Any, chosen: dict[str, Any]) -> Any:
    """Compile with some `options`, and with wide vectors only where they are known to be right."""
    if _VECTOR_BITS in chosen and not (_has_wide_vectors() and _suits_wide_vectors(lowered.as_text())):
        chosen = {name: value for name, value in chosen.items() if name != _VECTOR_BITS}
    try:
        return lowered.compile(chosen)
    except jax.errors.JaxRuntimeError as error:
        if _PASSES_OFF not in chosen or "opt-barrier" not in str(error):
            raise
        # XLA has made one kernel of a tiny loop, and has failed on the barriers in it.
        return lowered.compile(chosen | {_PASSES_OFF: f"{chosen[_PASSES_OFF]},{_NEEDLESS['tiny_loops']}"})


def _suits_wide_vectors(program: str) -> bool:
    return "complex<" not in program and set(re.findall(r"\b(?:stablehlo|chlo)\.(\w+)", program)) <= _WIDE_OPERATIONS


@cache
def _has_wide_vectors() -> bool:
    extensions = np.show_config(mode="dicts").get("SIMD Extensions", {})
    return any(name.startswith(("AVX512", "X86_V4")) for name in extensions.get("found", ()))


@cache
def _accepted(wanted: tuple[tuple[str, Any], ...]) -> tuple[tuple[str, Any], ...]:
    return wanted if _work(dict(wanted)) else tuple(option for option in wanted if _work(dict([option])))


def _work(chosen: dict[str, Any]) -> bool:
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        try:
            jax.jit(jax.lax.optimization_barrier).lower(np.int32(0)).compile(chosen)
        except jax.errors.JaxRuntimeError:
            return False
    return True
