"""Slicer's real red slice view and 3D view, rendered offscreen."""

import numpy as np
import slicer
from trame_slicer.views import SliceView, ThreeDView
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkCollection
from vtkmodules.vtkRenderingCore import vtkWindowToImageFilter

from needlenav.scene import nodes

SIZE = (560, 480)


class Views:
    """`slice` and `three_d` are trame-slicer's views. They draw only when a test looks."""

    def __init__(self, scene):
        application, markups = scene.needlenav_logics[:2]
        application.SetSliceLogics(vtkCollection())
        application.SetViewLogics(vtkCollection())
        application.SetModuleLogic("Markups", markups)
        slicer.vtkMRMLSliceNode.AddDefaultSliceOrientationPresets(scene, True)
        crosshair = slicer.vtkMRMLCrosshairNode()
        crosshair.SetCrosshairName("default")
        scene.AddNode(crosshair)
        self._scene = scene
        self.slice = SliceView(scene, application, "Red", scheduled_render_strategy=_OnDemand())
        self.three_d = ThreeDView(scene, application, "1", scheduled_render_strategy=_OnDemand())
        self.three_d.set_box_visible(False)
        self.three_d.get_view_node().SetAxisLabelsVisible(False)
        for view in (self.slice, self.three_d):
            view.set_mapped_in_layout(True)
            view.update_size(*SIZE)
        self.slice.fit_view_to_content()

    def render(self, name):
        """The view "Red" or "3D", as RGB (rows, columns, 3) with the top row first."""
        view = self._view(name)
        view.render_window().Render()
        grabber = vtkWindowToImageFilter()
        grabber.SetInput(view.render_window())
        grabber.ReadFrontBufferOff()
        grabber.ShouldRerenderOff()
        grabber.Update()
        columns, rows, _ = grabber.GetOutput().GetDimensions()
        pixels = vtk_to_numpy(grabber.GetOutput().GetPointData().GetScalars())
        return pixels.reshape(rows, columns, -1)[::-1, :, :3].copy()

    def pixel_of(self, name, point):
        """(column, row) of a world point in what `render` returns."""
        if name == "Red":
            to_world = nodes.array_of(self.slice.get_view_node().GetXYToRAS())
            x, y = np.linalg.solve(to_world, [*point, 1])[:2]
        else:
            renderer = self.three_d.renderer()
            renderer.SetWorldPoint(*point, 1)
            renderer.WorldToDisplay()
            x, y = renderer.GetDisplayPoint()[:2]
        return np.array([x, self._view(name).render_window().GetSize()[1] - 1 - y])

    def click(self, point):
        """A left click in the red view, on a world point."""
        column, row = np.round(self.pixel_of("Red", point)).astype(int).tolist()
        interactor = self.slice.interactor()
        interactor.SetEventPosition(column, SIZE[1] - 1 - row)
        interactor.MouseMoveEvent()
        interactor.LeftButtonPressEvent()
        interactor.LeftButtonReleaseEvent()

    def look_at(self, centre, from_offset, up):
        """Aim the 3D view's camera."""
        camera = self.three_d.get_camera_node()
        camera.SetFocalPoint(*centre)
        camera.SetPosition(*np.add(centre, from_offset))
        camera.SetViewUp(*up)
        camera.ResetClippingRange()

    def close(self):
        for view in (self.slice, self.three_d):
            view.finalize()

    def _view(self, name):
        return {"Red": self.slice, "3D": self.three_d}[name]


class _OnDemand:
    def set_abstract_view(self, view):
        pass

    def schedule_render(self):
        pass

    def did_render(self):
        pass
