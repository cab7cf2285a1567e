"""The navigation overlay: a needle, its uncertainty, its path and its aim, in the views.

The red slice view shows lines only, so that the anatomy stays visible. Its cursor is a ring that
closes on the tip as that nears the image's plane: solid in front of it, dashed behind.
"""

from collections.abc import Callable

import numpy as np

from needlenav.arrays import Floats
from needlenav.geometry.series import MISSING
from needlenav.needle.guidance import Aim, NeedleView, offset_from
from needlenav.scene import nodes
from needlenav.scene.needle.shapes import DashedLine, Ellipsoid, MissMark, Ring, Shape, SolidLine
from needlenav.scene.needle.target import TARGET_COLOUR
from needlenav.scene.nodes import Node, Scene, Style

TIP, SHAFT, SHAFT_LINE, PATH = "Needle tip", "Needle shaft", "Needle shaft line", "Needle path"
UNCERTAINTY, OUTLINE = "Needle uncertainty", "Needle uncertainty outline"
CURSOR, CURSOR_TEXT = "Needle cursor", "Needle cursor text"
MISS, MISS_TEXT, LOST_TEXT = "Needle miss", "Needle miss text", "Needle lost text"
PARTS = (
    *(TIP, SHAFT, SHAFT_LINE, PATH, UNCERTAINTY, OUTLINE),
    *(CURSOR, CURSOR_TEXT, MISS, MISS_TEXT, LOST_TEXT),
)

Colour = tuple[float, float, float]
NEEDLE: Colour = (1.0, 0.85, 0.2)
IN_PLANE: Colour = (0.2, 1.0, 0.4)
IN_FRONT: Colour = (1.0, 0.5, 0.1)
BEHIND: Colour = (0.25, 0.7, 1.0)
ALARM: Colour = (1.0, 0.25, 0.25)

_RED_VIEW = "vtkMRMLSliceNodeRed"
_RING_MM, _WIDEST_RING_MM = 2.5, 15.0


class NeedleOverlay:
    """`output` names the tip's transform node. `scale` sizes the glyphs; 1 suits ultrasound.

    It holds on to its nodes, so make a new one after any of them was deleted.
    """

    def __init__(self, scene: Scene, output: str, scale: float = 1.0) -> None:
        self._scene, self._output, self._scale = scene, output, scale
        self._cursor, self._outline, self._ellipsoid = Ring(), Ring(), Ellipsoid()
        self._shaft, self._path, self._miss = SolidLine(), DashedLine(), MissMark()
        self._nodes: dict[str, Node] = {}
        self._transform: Node | None = None
        self._matrix = nodes.vtk_matrix(np.eye(4))
        self._drawn: set[str] = set()
        self._visible: set[str] = set()
        for name in PARTS:
            nodes.set_visible(nodes.find_node(scene, name), False)

    def move_tip(self, tip_to_world: Floats) -> None:
        """Update the transform node alone, which costs far less than drawing."""
        if self._transform is None:
            self._transform = nodes.write_transform(self._scene, self._output, tip_to_world)
        else:
            self._matrix.DeepCopy(tip_to_world.ravel().tolist())
            self._transform.SetMatrixTransformToParent(self._matrix)

    def show(self, view: NeedleView, plane: Floats | None = None, aim: Aim | None = None) -> None:
        """`plane` (4, 4) is the image's; by default the cursor goes by the red slice view's."""
        self.move_tip(view.tip_to_world)
        self._draw_needle(view)
        plane = self._red_plane() if plane is None else plane
        if plane is not None:
            self._draw_cursor(view, plane)
        if aim is not None:
            self._draw_aim(aim, plane)
        self._reveal()

    def show_lost(self, at_mm: Floats | None) -> None:
        """Take the needle away, and say so at a point on the image or in the red view."""
        if at_mm is None:
            plane = self._red_plane()
            at_mm = np.zeros(3) if plane is None else plane[:3, 3]
        self._text(LOST_TEXT, at_mm, "NEEDLE LOST", ALARM)
        self.hide()

    def hide(self) -> None:
        node = nodes.find_node(self._scene, self._output, nodes.TRANSFORM)
        if node is not None:
            node.SetAttribute(nodes.STATUS, MISSING)
        self._transform = None
        self._reveal()

    def _reveal(self) -> None:
        """Show what was drawn since the last time, and nothing else."""
        for name in self._drawn ^ self._visible:
            if self._nodes[name].GetScene() is not None:
                nodes.set_visible(self._nodes[name], name in self._drawn)
        self._visible, self._drawn = self._drawn, set()

    def _draw_needle(self, view: NeedleView) -> None:
        if view.has_tip:
            self._part(TIP, self._new_tip).SetNthControlPointPosition(0, *view.tip_mm.tolist())
        self._ellipsoid.enclose(view.tip_mm, view.covariance)
        self._part(UNCERTAINTY, self._new_ellipsoid)
        if len(view.shaft_mm) > 1:
            shaft = self._part(SHAFT, self._new_shaft)
            if shaft.GetNumberOfControlPoints() == len(view.shaft_mm):
                _move_points(shaft, view.shaft_mm)
            else:
                nodes.write_curve(self._scene, SHAFT, view.shaft_mm)
            # A slice view draws a curve only while that crosses its plane.
            self._shaft.through(view.shaft_mm)
            self._lines(SHAFT_LINE, self._shaft.shape, NEEDLE)
        if len(view.path_mm) > 1:
            self._path.along(view.path_mm)
            self._lines(PATH, self._path.shape, NEEDLE)

    def _draw_cursor(self, view: NeedleView, plane: Floats) -> None:
        offset, axes = offset_from(plane, view.tip_mm, self._scale), plane[:3, :2]
        foot_mm = view.tip_mm - offset.distance_mm * plane[:3, 2]
        self._outline.ellipse(foot_mm, axes, view.covariance)
        self._lines(OUTLINE, self._outline.shape, NEEDLE)
        if not view.has_tip:
            return
        radius_mm = _RING_MM * self._scale + abs(offset.distance_mm)
        radius_mm = min(radius_mm, _WIDEST_RING_MM * self._scale)
        colour = IN_PLANE if offset.in_plane else IN_FRONT if offset.distance_mm > 0 else BEHIND
        self._cursor.circle(foot_mm, axes, radius_mm, dashed=colour is BEHIND)
        self._lines(CURSOR, self._cursor.shape, colour).GetDisplayNode().SetColor(colour)
        above_mm = foot_mm + axes.dot((-radius_mm, radius_mm + self._scale))
        self._text(CURSOR_TEXT, above_mm, offset.text(), colour)

    def _draw_aim(self, aim: Aim, plane: Floats | None) -> None:
        axes = np.eye(3) if plane is None else plane[:3, :3]
        self._miss.mark(aim.target_mm, aim.closest_mm, self._scale * axes)
        self._lines(MISS, self._miss.shape, TARGET_COLOUR)
        # A markup that is off the slice's plane is not drawn in it.
        off_mm = 0.0 if plane is None else offset_from(plane, aim.target_mm).distance_mm
        below_mm = aim.target_mm + axes.dot((-18 * self._scale, -17 * self._scale, -off_mm))
        lines = (aim.distance_text(), aim.miss_text() and f"miss {aim.miss_text()}")
        self._text(MISS_TEXT, below_mm, "\n".join(filter(None, lines)), TARGET_COLOUR)

    def _part(self, name: str, make: Callable[[], Node]) -> Node:
        if name not in self._nodes:
            self._nodes[name] = make()
            self._nodes[name].SetSelectable(False)
        self._drawn.add(name)
        return self._nodes[name]

    def _lines(self, name: str, shape: Shape, colour: Colour) -> Node:
        return self._part(name, lambda: self._new_lines(name, shape, colour))

    def _text(self, name: str, at_mm: Floats, text: str, colour: Colour) -> None:
        node = self._part(name, lambda: self._new_text(name))
        modifying = node.StartModify()
        node.SetNthControlPointPosition(0, *at_mm.tolist())
        node.SetNthControlPointLabel(0, text)
        node.EndModify(modifying)
        node.GetDisplayNode().SetSelectedColor(colour)

    def _red_plane(self) -> Floats | None:
        view = self._scene.GetNodeByID(_RED_VIEW)
        return None if view is None else nodes.array_of(view.GetSliceToRAS())

    def _new_tip(self) -> Node:
        node = nodes.write_points(self._scene, TIP, np.zeros(3), style=Style(NEEDLE))
        display = node.GetDisplayNode()
        display.SetGlyphSize(1.5 * self._scale)
        display.SetVisibility2D(False)
        _show_through_image(display)
        return node

    def _new_shaft(self) -> Node:
        node = nodes.write_curve(self._scene, SHAFT, np.empty((0, 3)), style=Style(NEEDLE))
        display = node.GetDisplayNode()
        display.SetLineDiameter(0.9 * self._scale)
        display.SetGlyphSize(0.01 * self._scale)
        display.SetVisibility2D(False)
        _show_through_image(display)
        return node

    def _new_ellipsoid(self) -> Node:
        style = Style(NEEDLE, opacity=0.4)
        return nodes.write_model(self._scene, UNCERTAINTY, self._ellipsoid.shape.data, style=style)

    def _new_lines(self, name: str, shape: Shape, colour: Colour) -> Node:
        node = nodes.write_model(self._scene, name, shape.data, style=Style(colour))
        display = node.GetDisplayNode()
        display.SetVisibility2D(True)
        display.SetSliceDisplayModeToProjection()
        display.SetSliceIntersectionThickness(2 if name in (CURSOR, MISS) else 1)
        display.SetLineWidth(2)
        display.SetLighting(False)
        display.SetVisibility3D(name != SHAFT_LINE)
        if name in (CURSOR, OUTLINE):
            display.AddViewNodeID(_RED_VIEW)
        return node

    def _new_text(self, name: str) -> Node:
        node = nodes.write_points(self._scene, name, np.zeros(3), labels=[""])
        display = node.GetDisplayNode()
        display.SetGlyphSize(1e-3)
        display.SetTextScale(6.0 if name == LOST_TEXT else 3.4)
        display.GetTextProperty().SetShadow(True)
        _show_through_image(display, opacity=1.0)
        if name == CURSOR_TEXT:
            display.AddViewNodeID(_RED_VIEW)
        return node


def _show_through_image(display: Node, opacity: float = 0.6) -> None:
    display.SetOccludedVisibility(True)
    display.SetOccludedOpacity(opacity)


def _move_points(markup: Node, points_mm: Floats) -> None:
    modifying = markup.StartModify()
    for index, point in enumerate(points_mm.tolist()):
        markup.SetNthControlPointPosition(index, *point)
    markup.EndModify(modifying)
