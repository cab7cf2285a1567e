"""Freehand volumes as MRML nodes."""

from needlenav.freehand.reconstruction import Volume
from needlenav.scene import nodes
from needlenav.scene.nodes import Node, Scene


def write_volume_node(scene: Scene, name: str, volume: Volume, parent: Node | None = None) -> Node:
    """`parent` is the transform from the volume's frame to the world."""
    return nodes.write_volume(
        scene, name, volume.voxels, volume.origin_mm, volume.spacing_mm, parent
    )
