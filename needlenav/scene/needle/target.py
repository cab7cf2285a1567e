"""The markup that the needle is aimed at."""

import numpy as np
from numpy.typing import ArrayLike

from needlenav.arrays import Floats
from needlenav.errors import Refusal
from needlenav.scene import nodes
from needlenav.scene.nodes import Node, Scene, Style

TARGET = "Needle target"
TARGET_COLOUR = (1.0, 0.55, 0.9)


def target_node(scene: Scene, target: Node | ArrayLike | None) -> Node | None:
    """The markup itself, or one of ours at a position in world coordinates."""
    if target is None or (hasattr(target, "IsA") and target.IsA("vtkMRMLMarkupsNode")):
        return target
    try:
        points = np.asarray(target, float).reshape(-1, 3)
    except (TypeError, ValueError):
        points = np.full((1, 3), np.nan)
    if len(points) > 1 or not np.isfinite(points).all():
        raise Refusal("A target is a markup node, or one position as three finite numbers.")
    node = nodes.write_points(scene, TARGET, points, style=Style(TARGET_COLOUR, size_mm=1.5))
    node.SetLocked(False)
    return node


def target_mm(node: Node | None) -> Floats | None:
    """A markup's last placed point (3,), in world coordinates."""
    points = np.zeros((0, 3)) if node is None else nodes.read_points(node)
    return points[-1] if len(points) else None


def start_placing(scene: Scene, node: Node) -> None:
    """Have the next click in a view add a point to the markup."""
    selection = scene.GetNodeByID("vtkMRMLSelectionNodeSingleton")
    interaction = scene.GetNodeByID("vtkMRMLInteractionNodeSingleton")
    selection.SetReferenceActivePlaceNodeClassName(node.GetClassName())
    selection.SetActivePlaceNodeID(node.GetID())
    interaction.SetPlaceModePersistence(0)
    interaction.SetCurrentInteractionMode(interaction.Place)
