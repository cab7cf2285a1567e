"""Calibrations as transform nodes: what one module finds, the others use."""

import re
from collections.abc import Mapping

from numpy.typing import ArrayLike

from needlenav.arrays import Floats
from needlenav.geometry.frames import is_transform_name
from needlenav.scene import nodes
from needlenav.scene.nodes import Node, Scene

IMAGE_TO_PROBE = "ImageToProbe"
SIMULATED = {"Source": "simulator"}
"""The note of a calibration of simulated devices, which is never applied to real ones."""

_FIXED = "NeedleNav.Fixed"
_NOTE = "NeedleNav.Note."
# Any other node of the user's that stays as it is may be a tool that the tracker has lost.
_NEVER_TRACKED = re.compile(
    r"ImageToProbe|(\w+)(Tip|Tail)To\1|(Entry|Target)To\w+|NeedleBaseTo\w*(Sensor|Tool)"
)


def write_calibration(
    scene: Scene,
    name: str,
    matrix: ArrayLike,
    error_mm: float | None = None,
    notes: Mapping[str, str] | None = None,
) -> Node:
    """A fixed transform. Its notes, and its error as "Error", replace those that it had.

    A real calibration is not lost to a simulated one: it is renamed, which takes it out of use.
    """
    if SIMULATED.items() <= (notes or {}).items():
        real = calibration_nodes(scene).get(name)
        if real is not None and nodes.is_ours(real):
            real.SetName(f"{name} (real)")
    node = nodes.ensure_node(scene, nodes.TRANSFORM, name)
    modifying = node.StartModify()
    for key in read_notes(node):
        node.RemoveAttribute(_NOTE + key)
    error = {} if error_mm is None else {"Error": f"{error_mm:.6g}"}
    for key, value in {**error, **(notes or {})}.items():
        node.SetAttribute(_NOTE + key, value)
    node.SetAttribute(_FIXED, name)
    node.SetMatrixTransformToParent(nodes.vtk_matrix(matrix))
    node.EndModify(modifying)
    return node


def read_notes(node: Node) -> dict[str, str]:
    return {
        key.removeprefix(_NOTE): node.GetAttribute(key)
        for key in node.GetAttributeNames()
        if key.startswith(_NOTE)
    }


def is_calibration(node: Node) -> bool:
    """False for one that was renamed, as to keep an old result."""
    return bool(node.GetAttribute(_FIXED) == nodes.name_of(node))


def calibration_nodes(scene: Scene, simulated: bool = False) -> dict[str, Node]:
    """The calibrations of simulated devices, or of real ones, the user's own nodes included."""
    found: dict[str, Node] = {}
    for node in nodes.nodes_of_class(scene, "vtkMRMLTransformNode"):
        name = nodes.name_of(node)
        if not node.IsLinear():
            continue
        if is_calibration(node):
            of_simulator = node.GetAttribute(_NOTE + "Source") == SIMULATED["Source"]
            if of_simulator == simulated and is_transform_name(name):
                found[name] = node
        elif not (simulated or nodes.is_ours(node)) and _NEVER_TRACKED.fullmatch(name):
            found.setdefault(name, node)
    return found


def read_calibrations(scene: Scene, simulated: bool = False) -> dict[str, Floats]:
    found = calibration_nodes(scene, simulated)
    return {name: nodes.read_matrix(node) for name, node in found.items()}
