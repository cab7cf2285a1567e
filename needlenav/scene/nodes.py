"""Named MRML nodes that are made on first use, and updated in place afterwards.

Nodes are looked up by name at each write, so one that the user deleted comes back, and one that
the user renamed is kept as it was. A node that we did not make is never overwritten.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from vtkmodules.util import numpy_support
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkCommonMath import vtkMatrix4x4

from needlenav.arrays import Floats, Pixels
from needlenav.geometry.series import OK

Scene = Any
Node = Any

TRANSFORM = "vtkMRMLLinearTransformNode"
STATUS = "TransformStatus"
_OURS = "NeedleNav.Output"
_CLASH = " (NeedleNav)"


@dataclass(frozen=True)
class Style:
    """How a new node looks. `size_mm` is a point's diameter, or a curve's."""

    colour: tuple[float, float, float] = (1.0, 0.8, 0.1)
    size_mm: float = 2.0
    glyph: str = "Sphere3D"
    opacity: float = 1.0


_PLAIN = Style()


def is_ours(node: Node) -> bool:
    return node.GetAttribute(_OURS) is not None


def name_of(node: Node) -> str:
    """The name under which the node was written."""
    return str(node.GetName() or "").removesuffix(_CLASH)


def nodes_of_class(scene: Scene, class_name: str) -> list[Node]:
    count = scene.GetNumberOfNodesByClass(class_name)
    return [scene.GetNthNodeByClass(index, class_name) for index in range(count)]


def find_node(scene: Scene, name: str, class_name: str | None = None) -> Node | None:
    """Our node of this name, or None."""
    for candidate in (name, name + _CLASH):
        node = scene.GetFirstNode(candidate, class_name)
        if node is not None and is_ours(node):
            return node
    return None


def ensure_node(
    scene: Scene, class_name: str, name: str, prepare: Callable[[Node], None] | None = None
) -> Node:
    """Our node of this name. `prepare` is called once, when it has to be made."""
    node = find_node(scene, name, class_name)
    if node is None:
        taken = scene.GetFirstNode(name, class_name) is not None
        node = scene.AddNewNodeByClass(class_name, name + _CLASH if taken else name)
        node.SetAttribute(_OURS, "1")
        if prepare is not None:
            prepare(node)
    return node


def remove_node(scene: Scene, name: str) -> None:
    node = find_node(scene, name)
    if node is not None:
        # Disowned first, so that this is not taken for a deletion by the user.
        node.RemoveAttribute(_OURS)
        scene.RemoveNode(node)


def set_parent(node: Node, parent: Node | None) -> None:
    wanted = None if parent is None else parent.GetID()
    if node.GetTransformNodeID() != wanted:
        node.SetAndObserveTransformNodeID(wanted)


def set_visible(node: Node | None, visible: bool) -> None:
    display = None if node is None else node.GetDisplayNode()
    if display is not None:
        display.SetVisibility(bool(visible))


def vtk_matrix(matrix: ArrayLike) -> Any:
    converted = vtkMatrix4x4()
    converted.DeepCopy(np.ravel(matrix).tolist())
    return converted


def array_of(matrix: Any) -> Floats:
    return np.array(matrix.GetData()).reshape(4, 4)


def read_matrix(node: Node) -> Floats:
    """A linear transform node's matrix (4, 4) to its parent."""
    matrix = vtkMatrix4x4()
    node.GetMatrixTransformToParent(matrix)
    return array_of(matrix)


def read_world_matrix(node: Node | None) -> Floats:
    """The same through all its parents. No node is the world itself."""
    matrix = vtkMatrix4x4()
    if node is not None:
        node.GetMatrixTransformToWorld(matrix)
    return array_of(matrix)


def read_points(node: Node) -> Floats:
    """A markup's placed points (N, 3), in world coordinates."""
    placed = [
        tuple(node.GetNthControlPointPositionWorld(index))
        for index in range(node.GetNumberOfControlPoints())
        if node.GetNthControlPointPositionStatus(index) == node.PositionDefined
    ]
    return np.array(placed, float).reshape(-1, 3)


def write_transform(
    scene: Scene, name: str, matrix: ArrayLike, parent: Node | None = None, status: str = OK
) -> Node:
    """`status` goes into the attribute that SlicerOpenIGTLink uses for it."""
    node = ensure_node(scene, TRANSFORM, name)
    set_parent(node, parent)
    node.SetAttribute(STATUS, status)
    node.SetMatrixTransformToParent(vtk_matrix(matrix))
    return node


def write_points(
    scene: Scene,
    name: str,
    points: ArrayLike,
    parent: Node | None = None,
    labels: Sequence[str] | None = None,
    style: Style = _PLAIN,
) -> Node:
    """A locked point list from points (N, 3) in the parent's frame."""
    node = ensure_node(scene, "vtkMRMLMarkupsFiducialNode", name, lambda n: _style_markup(n, style))
    modifying = node.StartModify()
    _set_points(node, points, parent)
    for index, label in enumerate(labels or ()):
        if node.GetNthControlPointLabel(index) != label:
            node.SetNthControlPointLabel(index, label)
    node.EndModify(modifying)
    if node.GetDisplayNode() is not None:
        node.GetDisplayNode().SetPointLabelsVisibility(labels is not None)
    return node


def write_curve(
    scene: Scene, name: str, points: ArrayLike, parent: Node | None = None, style: Style = _PLAIN
) -> Node:
    """A locked polyline through points (N, 3) in the parent's frame."""

    def prepare(node: Node) -> None:
        node.SetCurveTypeToLinear()
        node.SetNumberOfPointsPerInterpolatingSegment(1)
        _style_markup(node, style)
        display = node.GetDisplayNode()
        display.SetCurveLineSizeMode(display.UseLineDiameter)
        display.SetLineDiameter(style.size_mm)

    node = ensure_node(scene, "vtkMRMLMarkupsCurveNode", name, prepare)
    _set_points(node, points, parent)
    return node


def write_model(
    scene: Scene, name: str, polydata: Any, parent: Node | None = None, style: Style = _PLAIN
) -> Node:
    def prepare(node: Node) -> None:
        node.CreateDefaultDisplayNodes()
        node.GetDisplayNode().SetColor(style.colour)
        node.GetDisplayNode().SetOpacity(style.opacity)

    node = ensure_node(scene, "vtkMRMLModelNode", name, prepare)
    set_parent(node, parent)
    if node.GetPolyData() is not polydata:
        node.SetAndObservePolyData(polydata)
    return node


def write_volume(
    scene: Scene,
    name: str,
    voxels: Pixels,
    origin_mm: ArrayLike,
    spacing_mm: ArrayLike,
    parent: Node | None = None,
) -> Node:
    """A scalar volume from voxels [k, j, i], whose axes are the parent's."""
    node = ensure_node(
        scene, "vtkMRMLScalarVolumeNode", name, lambda new: new.CreateDefaultDisplayNodes()
    )
    set_parent(node, parent)
    node.SetOrigin(*np.asarray(origin_mm, float).tolist())
    node.SetSpacing(*np.broadcast_to(np.asarray(spacing_mm, float), 3).tolist())
    set_voxels(node, voxels)
    return node


def set_voxels(node: Node, voxels: Pixels) -> None:
    """Copy voxels [k, j, i] or [k, j, i, channel] into a volume, in place where they fit."""
    voxels = voxels.view(np.uint8) if voxels.dtype == bool else voxels
    values = voxels.reshape(-1, *voxels.shape[3:])
    data = node.GetImageData()
    if data is not None and data.GetDimensions() == voxels.shape[2::-1]:
        scalars = data.GetPointData().GetScalars()
        held = numpy_support.vtk_to_numpy(scalars)
        if (held.shape, held.dtype) == (values.shape, values.dtype):
            held[...] = values
            scalars.Modified()
            data.Modified()
            return
    data = vtkImageData()
    data.SetDimensions(*voxels.shape[2::-1])
    data.GetPointData().SetScalars(numpy_support.numpy_to_vtk(values, deep=True))
    node.SetAndObserveImageData(data)


def read_voxels(node: Node) -> Pixels | None:
    """A copy of a volume's voxels [k, j, i] or [k, j, i, channel]; None while it is empty."""
    data = node.GetImageData()
    scalars = None if data is None else data.GetPointData().GetScalars()
    if scalars is None or not scalars.GetNumberOfTuples():
        return None
    values = numpy_support.vtk_to_numpy(scalars)
    return np.array(values).reshape(*data.GetDimensions()[::-1], *values.shape[1:])


def _style_markup(node: Node, style: Style) -> None:
    node.SetLocked(True)
    node.CreateDefaultDisplayNodes()
    display = node.GetDisplayNode()
    display.SetColor(style.colour)
    display.SetSelectedColor(style.colour)
    display.SetOpacity(style.opacity)
    display.SetGlyphTypeFromString(style.glyph)
    display.SetUseGlyphScale(False)
    display.SetGlyphSize(style.size_mm)
    display.SetPropertiesLabelVisibility(False)
    display.SetPointLabelsVisibility(False)


def _set_points(node: Node, points: ArrayLike, parent: Node | None) -> None:
    set_parent(node, parent)
    placed = np.asarray(points, float).reshape(-1, 3)
    if parent is not None:
        to_world = read_world_matrix(parent)
        placed = placed @ to_world[:3, :3].T + to_world[:3, 3]
    converted = vtkPoints()
    converted.SetData(numpy_support.numpy_to_vtk(placed, deep=True))
    node.SetControlPointPositionsWorld(converted)
