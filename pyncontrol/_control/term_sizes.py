"""How large a model of terms is, for the structure of its problem.

A sum of local terms needs few channels, and any other join needs many. Sites that read neighbours
get more neurons. Sites that read all the others are no longer alike, and get larger networks.
"""

from typing import NamedTuple

from .._problem.structure import Structure


class _Policy(NamedTuple):
    neurons: tuple[int, int] = 14, 4  # that bend; and the same if no term is more than quadratic
    coupled_waves: int = 10  # more of them, if neighbours are coupled by sines
    wave_share: float = 0.65  # of them that are sines, if any term is one
    channels: tuple[int, int] = 2, 8  # for a sum of local terms, and for any other problem
    reach: int = 5  # of a site's neurons
    heard: int = 7  # the sites whose coefficients one reads
    # Up to so many dimensions a model is dense whatever its terms, and if those are dense.
    dense_axes: tuple[int, int] = 32, 128
    state: int = 16
    embedding: int = 4
    # The rollout's cost grows with the sites, and so does what one member teaches.
    few_sites: int = 32
    steps: tuple[int, int] = 6, 4  # for up to so many sites, and for more
    batch: tuple[int, int] = 8, 4
    # A step of the shared networks moves u by the number of sites, while its variation grows only
    # as the root of that. So the rate falls by that root, and by that of the batch.
    learning_rate: float = 1.5e-2


_POLICY = _Policy()


class TermSizes(NamedTuple):
    reach: int
    heard: int
    squares: int
    waves: int
    bends: int  # the tanh neurons
    channels: int
    products: int
    dense: bool
    alike: bool  # whether a site's weights are much like another's
    state: int  # of a site
    embedding: int
    steps: int
    batch: int
    learning_rate: float


def sizes_for(structure: Structure, dim: int) -> TermSizes:
    sites, degree = len(structure.axes), len(structure.steps)
    dense, alike = dim <= _POLICY.dense_axes[structure.dense], not structure.all_coupled
    neurons = _POLICY.neurons[not structure.curved]
    neurons += _POLICY.coupled_waves * (structure.waves and alike and degree > 0)
    waves = int(_POLICY.wave_share * neurons) * structure.waves
    # What the sites' inputs leave out of a coupling, the channels have to make up.
    unread = structure.curved and alike and bool(structure.dense or len(structure.rows))
    channels, many = _POLICY.channels[bool(structure.joins) or unread], sites > _POLICY.few_sites
    share = min(1, _POLICY.few_sites / sites) * _POLICY.batch[many] / _POLICY.batch[0]
    return TermSizes(
        reach=_POLICY.reach,
        heard=_POLICY.heard,
        squares=1 + (degree + 1) // 2 * (not dense),
        waves=waves,
        bends=neurons - waves,
        channels=channels,
        products=channels // 2 * bool(structure.joins),
        dense=dense,
        alike=alike,
        state=_POLICY.state * (2 - alike),
        embedding=_POLICY.embedding + sites * (not alike),
        steps=_POLICY.steps[many],
        batch=_POLICY.batch[many],
        learning_rate=_POLICY.learning_rate * share**0.5,
    )
