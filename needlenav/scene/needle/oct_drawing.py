"""What OCT adds to the overlay: the fitted ellipse, the retina's layer and the injection circle."""

import numpy as np
from vtkmodules.util import numpy_support
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import vtkPolyData
from vtkmodules.vtkFiltersGeneral import vtkVertexGlyphFilter

from needlenav.arrays import Floats
from needlenav.needle.oct import Injection
from needlenav.scene import nodes
from needlenav.scene.nodes import Node, Scene, Style

ELLIPSE, LAYER = "OCT needle section", "OCT retina"
CIRCLE, POINT = "OCT injection circle", "OCT injection point"

_SECTION = Style((0.2, 1.0, 0.4), 0.012, opacity=0.8)
_INJECTION = Style((1.0, 0.3, 0.9), 0.025)
_RETINA = Style((0.9, 0.55, 0.4))


def show_ellipse(scene: Scene, outline_mm: Floats | None) -> None:
    """A closed curve through points (N, 3) on a B-scan. None hides it."""
    _show_loop(scene, ELLIPSE, outline_mm, _SECTION)


def show_injection(scene: Scene, injection: Injection | None) -> None:
    _show_loop(scene, CIRCLE, injection.circle_mm(24) if injection else None, _INJECTION)
    if injection is not None:
        nodes.write_points(scene, POINT, injection.point_mm, style=_INJECTION).SetSelectable(False)
    nodes.set_visible(nodes.find_node(scene, POINT), injection is not None)


def show_layer(scene: Scene, points_mm: Floats) -> None:
    """Points (N, 3) of the retina, for the 3D view."""
    points, cloud, dots = vtkPoints(), vtkPolyData(), vtkVertexGlyphFilter()
    points.SetData(numpy_support.numpy_to_vtk(points_mm, deep=True))
    cloud.SetPoints(points)
    dots.SetInputData(cloud)
    dots.Update()
    node = nodes.write_model(scene, LAYER, dots.GetOutput(), style=_RETINA)
    node.GetDisplayNode().SetPointSize(4)
    nodes.set_visible(node, len(points_mm) > 0)


def hide_all(scene: Scene) -> None:
    for name in (ELLIPSE, LAYER, CIRCLE, POINT):
        nodes.set_visible(nodes.find_node(scene, name), False)


def _show_loop(scene: Scene, name: str, points_mm: Floats | None, style: Style) -> None:
    node = nodes.find_node(scene, name)
    if points_mm is not None:
        is_new = node is None
        node = nodes.write_curve(scene, name, np.vstack([points_mm, points_mm[0]]), style=style)
        if is_new:
            _prepare_loop(node)
    nodes.set_visible(node, points_mm is not None)


def _prepare_loop(node: Node) -> None:
    node.SetSelectable(False)
    display = node.GetDisplayNode()
    display.SetGlyphSize(1e-3)
    display.SetOccludedVisibility(True)
    display.SetOccludedOpacity(0.6)
