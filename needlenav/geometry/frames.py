"""PLUS's `AToB` names, and the chains of transforms that connect two frames."""

import re
from collections import deque
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from needlenav.arrays import Floats
from needlenav.errors import Refusal
from needlenav.geometry.series import OK, PoseSeries, usual_step_s

Fixed = Mapping[str, Floats]
"""Transforms that do not change, by name: a PLUS config's coordinate definitions."""

_TO = re.compile(r"(?<=.)To(?=[^a-z])")


class Link(NamedTuple):
    name: str
    inverted: bool


def is_transform_name(name: str) -> bool:
    return len(_TO.findall(name)) == 1


def split_name(name: str) -> tuple[str, str]:
    """("A", "B") from "AToB", split at the one `To` that no lower-case letter follows."""
    if not is_transform_name(name):
        raise Refusal(
            f"'{name}' is not a transform name. Name the two frames with one 'To' between them, "
            "as in StylusToTracker."
        )
    source, target = _TO.split(name)
    return source, target


def find_chain(name: str, known: Iterable[str]) -> tuple[Link, ...] | None:
    """The shortest chain of known transforms that makes `name`, first applied first."""
    return _search(name, tuple(known))


@lru_cache(maxsize=256)
def _search(name: str, known: tuple[str, ...]) -> tuple[Link, ...] | None:
    source, target = split_name(name)
    if name in known:
        return (Link(name, False),)
    neighbours: dict[str, list[tuple[str, Link]]] = {}
    for edge in filter(is_transform_name, known):
        a, b = split_name(edge)
        neighbours.setdefault(a, []).append((b, Link(edge, False)))
        neighbours.setdefault(b, []).append((a, Link(edge, True)))
    chains: dict[str, tuple[Link, ...]] = {source: ()}
    queue = deque([source])
    while queue:
        frame = queue.popleft()
        for other, link in neighbours.get(frame, ()):
            if other not in chains:
                chains[other] = (*chains[frame], link)
                queue.append(other)
    return chains.get(target)


def require_chain(name: str, known: Iterable[str]) -> tuple[Link, ...]:
    names = tuple(known)
    chain = find_chain(name, names)
    if chain is None:
        source, target = split_name(name)
        raise Refusal(
            f"{name} is not available: no chain of transforms leads from {source} to {target}. "
            f"The known transforms are: {', '.join(sorted(set(names))) or 'none'}. Check the name, "
            "or add the missing transform to the config's CoordinateDefinitions."
        )
    return chain


def _directed(link: Link, matrices: Floats) -> Floats:
    if not link.inverted:
        return matrices
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        raise Refusal(
            f"{link.name} cannot be inverted, because its matrix is singular. Correct it; an "
            "image transform needs the pixel size in its third column too."
        ) from None


def resolve_matrix(name: str, matrices: Fixed) -> Floats:
    """`name` (4, 4) from transforms that all hold at one instant."""
    result = np.eye(4)
    for link in require_chain(name, matrices):
        result = _directed(link, matrices[link.name]) @ result
    return result


def resolve_series(
    name: str,
    recorded: Mapping[str, PoseSeries],
    fixed: Fixed,
    fallback_times: Floats,
    causal: bool = False,
) -> PoseSeries:
    """`name` at the times of the first recorded transform in its chain.

    Other recorded links are interpolated, or with `causal` held for a step, so that no later
    sample is used. A configured transform wins over a recorded one of the same name, as a new
    calibration must. A chain with no recorded link is given at `fallback_times`.
    """
    chain = require_chain(name, [*fixed, *recorded])
    moving = [recorded[link.name] for link in chain if link.name not in fixed]
    times = moving[0].times if moving else fallback_times
    result = np.tile(np.eye(4), (len(times), 1, 1))
    status = np.full(len(times), OK)
    for link in chain:
        if link.name in fixed:
            result = _directed(link, fixed[link.name]) @ result
            continue
        series = recorded[link.name]
        series = (
            series.held(times, 1.5 * usual_step_s(series.times)) if causal else series.at(times)
        )
        status = np.where(status == OK, series.status, status)
        usable = np.where(series.valid[:, None, None], series.matrices, np.eye(4))
        result = _directed(link, usable) @ result
    quality = moving[0].quality if moving else None
    sigma_mm = moving[0].sigma_mm if len(moving) == 1 else None
    return PoseSeries(times, result, status, quality, sigma_mm)
