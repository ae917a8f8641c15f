"""`core.random` and short samples, for use inside any kernel. Keys are int64, as in torch."""

import triton
import triton.language as tl


@triton.jit
def output(key: tl.tensor, position: tl.tensor) -> tl.tensor:
    """SplitMix64."""
    state = key.to(tl.uint64, bitcast=True) + tl.cast(position + 1, tl.uint64) * 0x9E3779B97F4A7C15
    state = (state ^ (state >> 30)) * 0xBF58476D1CE4E5B9
    state = (state ^ (state >> 27)) * 0x94D049BB133111EB
    return (state ^ (state >> 31)).to(tl.int64, bitcast=True)


@triton.jit
def unit(bits: tl.tensor) -> tl.tensor:
    """The top 52 bits become the fraction of a number from 1 to 2, which spares a slow conversion."""
    fraction = (bits >> 12) & 0xFFFFFFFFFFFFF
    from_one = (fraction | 0x3FF0000000000000).to(tl.float64, bitcast=True)
    return from_one - 1.0 + 2.0**-53


@triton.jit
def below(key: tl.tensor, position: tl.tensor, population: tl.tensor) -> tl.tensor:
    """Uniform on 0..population-1, in the population's type."""
    return (unit(output(key, position)) * population.to(tl.float64)).to(population.dtype)


@triton.jit
def aim(key: tl.tensor, step: tl.tensor, population: tl.tensor) -> tl.tensor:
    """The place that this step of the shuffle swaps with its own."""
    return step + below(key, step, tl.maximum(population - step, 1))


@triton.jit
def traced_sample(
    keys: tl.tensor, populations: tl.tensor, count: tl.tensor, width: tl.constexpr
) -> tl.tensor:
    """`[rows, width]`, of which the first `count` columns are each key's sample.

    There is no deck: each card is traced back through the earlier swaps, in registers. A card found where
    an earlier step aimed came from that step's own place. The work grows with the square of `count`.
    """
    steps = tl.arange(0, width)[None, :]
    aims = aim(keys[:, None], steps, populations[:, None])
    places = aims
    for back in range(2, count + 1):
        step = count - back
        earlier = tl.gather(aims, tl.zeros((keys.shape[0], 1), tl.int32) + step, 1)
        places = tl.where((steps > step) & (places == earlier), step, places)
    return places
