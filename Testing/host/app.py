"""Opens the modules as Slicer would, on real MRML and real Qt widgets, in simulated time."""

import importlib.util
import sys
from pathlib import Path
from types import ModuleType, SimpleNamespace

import slicer
from PySide6 import QtCore, QtGui, QtWidgets

from needlenav.link.source import ManualClock
from needlenav.scene.feed import feed_of
from needlenav.scene.storage import new_scene
from Testing.host import scripted_module, stand_ins, strict
from Testing.host.strict import NAMES, Strict, StrictClass, real

ROOT = Path(__file__).resolve().parents[2]
PANEL_WIDTH = 470
_STEP_MS = 16


def _namespace(name, wanted):
    module = ModuleType(name)
    for class_name in filter(wanted, NAMES):
        homes = (stand_ins, QtWidgets, QtCore, QtGui)
        kind = next(getattr(home, class_name) for home in homes if hasattr(home, class_name))
        setattr(module, class_name, StrictClass(kind))
    return module


_application = QtWidgets.QApplication.instance() or QtWidgets.QApplication([])
_application.setStyle("Fusion")
sys.modules["qt"] = _namespace("qt", lambda name: name.startswith("Q"))
sys.modules["ctk"] = _namespace("ctk", lambda name: name.startswith("ctk"))
sys.modules["slicer.ScriptedLoadableModule"] = scripted_module


class _Module:
    """What Slicer gives a module's class as its parent. It takes no other attribute."""

    __slots__ = (
        *("acknowledgementText", "categories", "contributors", "dependencies", "helpText"),
        *("path", "title"),
    )


class SlicerApp:
    """`charts` lists the plots that were shown, and `questions` what the user was asked."""

    def __init__(self, monkeypatch):
        self.scene, self.clock = new_scene(), ManualClock()
        self.feed = feed_of(self.scene)
        self.feed.timer = self.clock
        self.widgets, self.charts, self.questions, self.installed = {}, [], [], []
        self.agrees = True
        self._current = self._views = None
        strict.errors.clear()
        stand_ins.QFileDialog.answers.clear()
        plots = SimpleNamespace(ShowChartInLayout=self.charts.append)
        supplied = {
            "mrmlScene": self.scene,
            "selfTests": {},
            "modules": SimpleNamespace(plots=SimpleNamespace(logic=lambda: plots)),
            "app": SimpleNamespace(processEvents=_application.processEvents, layoutManager=object),
        }
        for name, value in supplied.items():
            monkeypatch.setattr(slicer, name, value, raising=False)
        monkeypatch.setattr(slicer.util, "confirmOkCancelDisplay", self._ask)
        monkeypatch.setattr(slicer.util, "pip_install", self.installed.extend)
        monkeypatch.setattr(slicer.util, "getModuleLogic", lambda name: self._widget(name).logic)

    def load(self, name):
        """Discover a module, as Slicer does at its start. Returns its Python module."""
        path = ROOT / name / f"{name}.py"
        if str(path.parent) not in sys.path:
            sys.path.insert(0, str(path.parent))
        spec = importlib.util.spec_from_file_location(name, path)
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        parent = _Module()
        parent.path = str(path)
        setattr(slicer.modules, name.lower(), parent)
        getattr(module, name)(parent)
        return module

    def open(self, name):
        """Select a module, as the user would. Returns its widget."""
        widget = self._widget(name)
        if self._current is not None:
            self._current.exit()
        self._current = widget
        real(widget.parent).show()
        widget.enter()
        return widget

    def self_test(self, name):
        """What "Reload and Test" runs."""
        self.open(name)
        slicer.selfTests[name]()

    def click(self, button):
        assert real(button).isVisible(), f"{button.name} is hidden"
        assert real(button).isEnabled(), f"{button.name} is disabled"
        real(button).click()
        self._raise_errors()

    def answer_path(self, path):
        """What the user chooses in the next file dialog; "" cancels it."""
        stand_ins.QFileDialog.answers.append(str(path))

    def run(self, seconds, until=None):
        """Let time pass and timers fire. With `until`, stop as soon as it holds; it must."""
        for _ in range(round(1000 * seconds / _STEP_MS)):
            self.clock.advance(_STEP_MS / 1000)
            for timer in list(stand_ins.QTimer.every):
                timer.elapse(_STEP_MS)
            self._raise_errors()
            if until is not None and until():
                return
        assert until is None, f"still waiting after {seconds} s: {self._current.logic.message}"

    @property
    def active_timers(self):
        return sum(timer.active for timer in stand_ins.QTimer.every)

    @property
    def views(self):
        """Made at first use, which has to come before the live image is shown."""
        if self._views is None:
            from Testing.host.views import Views

            self._views = Views(self.scene)
        return self._views

    def screenshot(self, widget, path):
        self._grab(widget).save(str(path))

    def window_screenshot(self, widget, path, views=("Red", "3D")):
        """The panel, with the views to its right."""
        rendered = [self.views.render(name) for name in views]
        rows, columns, _ = rendered[0].shape
        panel = self._grab(widget, rows)
        stacked = panel.height() >= 1.5 * rows
        if stacked:
            panel = self._grab(widget, rows * len(views))
        width = PANEL_WIDTH + columns * (1 if stacked else len(views))
        canvas = QtGui.QImage(width, panel.height(), QtGui.QImage.Format_RGB888)
        canvas.fill(QtCore.Qt.black)
        with QtGui.QPainter(canvas) as painter:
            painter.drawPixmap(0, 0, panel)
            for index, pixels in enumerate(rendered):
                image = QtGui.QImage(pixels.data, columns, rows, 3 * columns, canvas.format())
                left, top = index * columns, (panel.height() - rows) // 2
                left, top = (0, index * rows) if stacked else (left, top)
                painter.drawImage(PANEL_WIDTH + left, top, image)
        canvas.save(str(path))

    def close(self):
        """Unload the modules, as Slicer does when it quits."""
        for widget in self.widgets.values():
            widget.cleanup()
        for box in list(stand_ins.qMRMLNodeComboBox.every):
            box.setMRMLScene(None)
        for widget in self.widgets.values():
            real(widget.parent).deleteLater()
        self.widgets.clear()
        _application.sendPostedEvents(None, QtCore.QEvent.DeferredDelete)
        self.feed.disconnect()
        if self._views is not None:
            self._views.close()
            self._views = None
        self._raise_errors()

    def _widget(self, name):
        if name not in self.widgets:
            panel = QtWidgets.QWidget()
            QtWidgets.QVBoxLayout(panel).setContentsMargins(0, 0, 0, 0)
            widget = getattr(self.load(name), f"{name}Widget")(Strict(panel))
            widget.setup()
            self.widgets[name] = widget
        return self.widgets[name]

    def _grab(self, widget, least_height=0):
        panel = real(widget.parent)
        for _ in range(3):
            _application.processEvents()
            height = panel.heightForWidth(PANEL_WIDTH)
            panel.setFixedSize(PANEL_WIDTH, max(least_height, height, 100))
        return panel.grab()

    def _ask(self, question):
        self.questions.append(question)
        return self.agrees

    def _raise_errors(self):
        if strict.errors:
            error = strict.errors[0]
            strict.errors.clear()
            raise error
