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
from needlenav.scene.needle_shapes import DashedLine, Ellipsoid, Ring, Shape, segments
from needlenav.scene.needle_target import TARGET_COLOUR
from needlenav.scene.nodes import Node, Scene, Style

TIP, SHAFT, PATH = "Needle tip", "Needle shaft", "Needle path"
UNCERTAINTY, UNCERTAINTY_OUTLINE = "Needle uncertainty", "Needle uncertainty outline"
CURSOR, CURSOR_TEXT = "Needle cursor", "Needle cursor text"
MISS, MISS_TEXT, LOST_TEXT = "Needle miss", "Needle miss text", "Needle lost text"
_TRACKED = (
    TIP,
    SHAFT,
    PATH,
    UNCERTAINTY,
    UNCERTAINTY_OUTLINE,
    CURSOR,
    CURSOR_TEXT,
    MISS,
    MISS_TEXT,
)

Colour = tuple[float, float, float]
NEEDLE: Colour = (1.0, 0.85, 0.2)
IN_PLANE: Colour = (0.2, 1.0, 0.4)
IN_FRONT: Colour = (1.0, 0.5, 0.1)
BEHIND: Colour = (0.25, 0.7, 1.0)
_ALARM: Colour = (1.0, 0.25, 0.25)

_RED_VIEW = "vtkMRMLSliceNodeRed"
_RING_MM, _WIDEST_RING_MM = 2.5, 15.0
_NEVER_FADES_MM = 1e4


class NeedleOverlay:
    """`output` names the tip's transform node. `scale` sizes the glyphs; 1 suits ultrasound."""

    def __init__(self, scene: Scene, output: str, scale: float = 1.0) -> None:
        self._scene, self._output, self._scale = scene, output, scale
        self._cursor, self._outline, self._ellipsoid = Ring(), Ring(), Ellipsoid()
        self._path, self._miss = DashedLine(), segments(1)
        self._styled: set[str] = set()
        self._shown: dict[str, Node] = {}
        self._visible: set[str] = set()
        self._hide_all_but(set(), (*_TRACKED, LOST_TEXT))

    def show(self, view: NeedleView, plane: Floats | None = None, aim: Aim | None = None) -> None:
        """`plane` (4, 4) is the image's; by default the cursor goes by the red slice view's."""
        self._shown = {}
        nodes.write_transform(self._scene, self._output, view.tip_to_world)
        self._draw_needle(view)
        plane = self._red_plane() if plane is None else plane
        if plane is not None:
            self._draw_cursor(view, plane)
        if aim is not None:
            self._draw_aim(aim, plane)
        self._reveal()

    def show_lost(self, at_mm: Floats | None) -> None:
        """Take the needle away, and say so at a point in view, or where the tip last was."""
        node = self._mark_missing()
        self._shown = {}
        if at_mm is None and node is not None:
            at_mm = nodes.read_matrix(node)[:3, 3]
        if at_mm is not None:
            self._text(LOST_TEXT, at_mm, "NEEDLE LOST", _ALARM, size=6.0)
        self._reveal()

    def hide(self) -> None:
        self._mark_missing()
        self._shown = {}
        self._reveal()

    def _mark_missing(self) -> Node | None:
        node = nodes.find_node(self._scene, self._output, nodes.TRANSFORM)
        if node is not None:
            node.SetAttribute(nodes.STATUS, MISSING)
        return node

    def _reveal(self) -> None:
        for name in self._shown.keys() - self._visible:
            nodes.set_visible(self._shown[name], True)
        self._hide_all_but(set(self._shown), tuple(self._visible))

    def _hide_all_but(self, kept: set[str], names: tuple[str, ...]) -> None:
        for name in names:
            if name not in kept:
                nodes.set_visible(nodes.find_node(self._scene, name), False)
        self._visible = kept

    def _draw_needle(self, view: NeedleView) -> None:
        if view.has_tip:
            style = Style(NEEDLE, size_mm=1.0 * self._scale)
            tip = nodes.write_points(self._scene, TIP, view.tip_mm, style=style)
            self._keep(TIP, tip, lambda display: _as_tip(display, self._scale))
        self._ellipsoid.enclose(view.tip_mm, view.covariance)
        self._model(UNCERTAINTY, self._ellipsoid.shape, Style(NEEDLE, opacity=0.35), None)
        if len(view.shaft_mm) > 1:
            shaft = nodes.write_curve(self._scene, SHAFT, view.shaft_mm, style=Style(NEEDLE))
            self._keep(SHAFT, shaft, lambda display: _as_shaft(display, self._scale))
        if len(view.path_mm) > 1:
            self._path.along(view.path_mm)
            self._model(PATH, self._path.shape, Style(NEEDLE), _as_lines)

    def _draw_cursor(self, view: NeedleView, plane: Floats) -> None:
        offset, axes = offset_from(plane, view.tip_mm, self._scale), plane[:3, :2]
        foot_mm = view.tip_mm - offset.distance_mm * plane[:3, 2]
        self._outline.ellipse(foot_mm, axes, view.covariance)
        self._model(UNCERTAINTY_OUTLINE, self._outline.shape, Style(NEEDLE), _as_outline)
        if not view.has_tip:
            return
        radius_mm = min(
            _RING_MM * self._scale + abs(offset.distance_mm), _WIDEST_RING_MM * self._scale
        )
        colour = IN_PLANE if offset.in_plane else IN_FRONT if offset.distance_mm > 0 else BEHIND
        self._cursor.circle(foot_mm, axes, radius_mm, dashed=colour is BEHIND)
        self._model(CURSOR, self._cursor.shape, Style(colour), _as_cursor).SetColor(colour)
        above_mm = foot_mm + axes.dot((-radius_mm, radius_mm + self._scale))
        self._text(CURSOR_TEXT, above_mm, offset.text(), colour, red_only=True)

    def _draw_aim(self, aim: Aim, plane: Floats | None) -> None:
        self._miss.move(np.array([aim.target_mm, aim.closest_mm]))
        self._model(MISS, self._miss, Style(TARGET_COLOUR), _as_lines)
        at_mm = aim.target_mm
        if plane is not None:
            # Markups off the slice's plane are not drawn in it.
            off_mm = offset_from(plane, at_mm).distance_mm
            at_mm = at_mm + plane[:3, :3].dot((-18 * self._scale, -16 * self._scale, -off_mm))
        lines = (aim.distance_text(), aim.miss_text() and f"miss {aim.miss_text()}")
        self._text(MISS_TEXT, at_mm, "\n".join(filter(None, lines)), TARGET_COLOUR)

    def _model(
        self, name: str, shape: Shape, style: Style, restyle: Callable[[Node], None] | None
    ) -> Node:
        node = nodes.write_model(self._scene, name, shape.data, style=style)
        node.SetSelectable(False)
        self._keep(name, node, restyle)
        return node.GetDisplayNode()

    def _text(
        self,
        name: str,
        at_mm: Floats,
        text: str,
        colour: Colour,
        size: float = 3.4,
        red_only: bool = False,
    ) -> None:
        node = nodes.write_points(self._scene, name, at_mm, labels=[text])
        self._keep(name, node, lambda display: _as_text(display, size, red_only))
        node.GetDisplayNode().SetSelectedColor(colour)

    def _keep(self, name: str, node: Node, restyle: Callable[[Node], None] | None) -> None:
        self._shown[name] = node
        if name not in self._styled and restyle is not None:
            self._styled.add(name)
            restyle(node.GetDisplayNode())

    def _red_plane(self) -> Floats | None:
        view = self._scene.GetNodeByID(_RED_VIEW)
        return None if view is None else nodes.array_of(view.GetSliceToRAS())


def _as_tip(display: Node, scale: float) -> None:
    display.SetGlyphSize(1.3 * scale)
    display.SetVisibility2D(False)


def _as_shaft(display: Node, scale: float) -> None:
    display.SetLineDiameter(0.45 * scale)
    display.SetGlyphSize(0.01 * scale)
    display.SetLineColorFadingStart(_NEVER_FADES_MM)
    display.SetLineColorFadingEnd(2 * _NEVER_FADES_MM)


def _as_lines(display: Node) -> None:
    display.SetVisibility2D(True)
    display.SetSliceDisplayModeToProjection()
    display.SetLineWidth(2)
    display.SetLighting(False)


def _as_outline(display: Node) -> None:
    _as_lines(display)
    display.AddViewNodeID(_RED_VIEW)


def _as_cursor(display: Node) -> None:
    _as_outline(display)
    display.SetSliceIntersectionThickness(2)


def _as_text(display: Node, size: float, red_only: bool) -> None:
    display.SetGlyphSize(1e-3)
    display.SetTextScale(size)
    display.GetTextProperty().SetShadow(True)
    if red_only:
        display.AddViewNodeID(_RED_VIEW)
