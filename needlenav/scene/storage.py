"""Scenes outside Slicer, and `.mrb` files."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import slicer
from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow

from needlenav.errors import Refusal
from needlenav.io.atomic import atomic_path
from needlenav.io.text import FilePath
from needlenav.scene.nodes import Scene


def new_scene() -> Scene:
    """An empty scene that knows every kind of node that we write."""
    scene = slicer.vtkMRMLScene()
    application = slicer.vtkSlicerApplicationLogic()
    application.SetMRMLScene(scene)
    application.GetColorLogic().SetMRMLScene(scene)
    application.GetColorLogic().AddDefaultColorNodes()
    logics = [slicer.vtkSlicerMarkupsLogic(), slicer.vtkSlicerSequencesLogic()]
    for logic in logics:
        logic.SetMRMLApplicationLogic(application)
        logic.SetMRMLScene(scene)
    # A scene holds no reference to its logics, which must live as long as it does.
    scene.needlenav_logics = (application, *logics)
    return scene


def save_scene(scene: Scene, path: FilePath) -> None:
    target = Path(path)
    if target.suffix.lower() != ".mrb":
        raise Refusal(f"A scene is saved as a bundle. End {path} in .mrb.")
    # A bundle's inner folder takes the file's name, so it is written under its final one.
    with atomic_path(target) as partial, tempfile.TemporaryDirectory() as folder, _quiet():
        bundle = Path(folder) / target.name
        if not scene.WriteToMRB(str(bundle)):
            raise Refusal(f"Cannot save the scene as {path}. Check that the disk has room.")
        shutil.copyfile(bundle, partial)


def load_scene(path: FilePath, scene: Scene | None = None) -> Scene:
    """Replace what `scene`, or a new one, holds by a bundle's nodes."""
    if not Path(path).is_file():
        raise Refusal(f"There is no scene at {path}. Check the path.")
    scene = new_scene() if scene is None else scene
    with tempfile.TemporaryDirectory() as folder, _quiet():
        unpacked = slicer.vtkMRMLScene.UnpackSlicerDataBundle(str(Path(path).resolve()), folder)
        if not unpacked:
            raise Refusal(f"{path} is not a whole scene bundle. Save the scene again.")
        scene.SetURL(unpacked)
        if not scene.Connect():
            raise Refusal(f"Some of the scene in {path} cannot be read. Save the scene again.")
    return scene


@contextmanager
def _quiet() -> Iterator[None]:
    """The archiver prints two paragraphs for each file."""
    window = vtkOutputWindow.GetInstance()
    vtkOutputWindow.SetInstance(vtkStringOutputWindow())
    try:
        yield
    finally:
        vtkOutputWindow.SetInstance(window)
