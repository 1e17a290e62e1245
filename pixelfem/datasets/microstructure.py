"""Random patterns of two phases, like those of rocks, electrodes and alloys."""

import math

import numpy as np
from numpy.random import Generator

from pixelfem.datasets.generated import Array
from pixelfem.grid.masks import Mask


def smooth_noise(random: Generator, shape: tuple[int, ...], wavelength: float) -> Array:
    """A sum of plane waves, with unit variance."""
    count = 24
    numbers = random.normal(size=(2, count)) * (2 * math.pi / wavelength / math.sqrt(2))
    down = np.arange(shape[0])[:, None] * numbers[0] + random.uniform(0, 2 * math.pi, count)
    across = numbers[1][:, None] * np.arange(shape[1])
    return (np.cos(down) @ np.cos(across) - np.sin(down) @ np.sin(across)) * math.sqrt(2 / count)


def log_uniform(random: Generator, low: float, high: float) -> float:
    return math.exp(random.uniform(math.log(low), math.log(high)))


def _distances(random: Generator, shape: tuple[int, ...], size: float) -> Array:
    """[points, H, W]: to random points that lie about `size` apart, in units of that."""
    count = max(3, round(math.prod(side + size for side in shape) / size**2))
    rows, columns = random.uniform(-size / 2, np.add(shape, size / 2), (count, 2)).T[:, :, None, None]
    return np.hypot(np.arange(shape[0])[:, None] - rows, np.arange(shape[1]) - columns) / size


def pattern(random: Generator, shape: tuple[int, ...]) -> Mask:
    """Where the stiff phase is: blobs, round grains, round pores, or angular grains with gaps, all with rough edges."""
    kind, size = random.random(), log_uniform(random, 8, 45)
    if kind < 0.45:
        level = smooth_noise(random, shape, 1.6 * size)
    else:
        distances = _distances(random, shape, size)
        if kind < 0.8:
            level = (distances * random.uniform(0.7, 1.4, (len(distances), 1, 1))).min(0) * (-1 if kind < 0.68 else 1)
        else:
            nearest, second = np.partition(distances, 1, 0)[:2]
            level = second - nearest + 0.1 * smooth_noise(random, shape, 2 * size)
    level = level / level.std() + random.uniform(0, 0.5) * smooth_noise(random, shape, random.uniform(5, 14))
    return level > np.quantile(level, random.uniform(0.06, 0.45) if random.random() < 0.6 else random.uniform(0.3, 0.9))
