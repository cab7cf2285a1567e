"""The few CTK, Slicer and Qt classes that need a stand-in, with the real ones' interfaces."""

import weakref
from typing import ClassVar

from PySide6 import QtCore, QtUiTools, QtWidgets
from PySide6.QtCore import Property, Qt, Signal

from needlenav.scene.nodes import nodes_of_class
from needlenav.scene.observers import Observers


def _stored(kind, name, default):
    """A Qt property that only keeps its value."""
    return Property(
        kind,
        lambda self: self.__dict__.get(f"_{name}", default),
        lambda self, value: self.__dict__.__setitem__(f"_{name}", value),
    )


class QTimer(QtCore.QObject):
    """Runs in the host's simulated time."""

    every: ClassVar = weakref.WeakSet()
    timeout = Signal()
    interval = _stored(int, "interval", 0)
    active = Property(bool, lambda self: self.remaining_ms is not None)

    def __init__(self):
        super().__init__()
        self.remaining_ms = None
        self.every.add(self)

    def start(self):
        self.remaining_ms = self.interval

    def stop(self):
        self.remaining_ms = None

    def elapse(self, ms):
        if self.active:
            self.remaining_ms -= ms
            if self.remaining_ms <= 0:
                self.start()
                self.timeout.emit()


class QFileDialog:
    """Gives the paths that a test has queued. PythonQt's returns a string, not a pair."""

    answers: ClassVar = []

    @classmethod
    def getOpenFileName(cls, parent, caption, folder, patterns):
        assert cls.answers, f"a file dialog opened unexpectedly: {caption}"
        return cls.answers.pop(0)

    getSaveFileName = getOpenFileName


class ctkCollapsibleButton(QtWidgets.QWidget):
    _HEADER_PX = 26

    def __init__(self, parent=None):
        super().__init__(parent)
        self._header = QtWidgets.QPushButton(self)
        self._header.setStyleSheet("text-align: left; padding-left: 8px;")
        self._header.clicked.connect(lambda: self._collapse(not self._collapsed))
        self._text, self._collapsed = "", False
        self.setContentsMargins(0, self._HEADER_PX, 0, 0)

    def _show_state(self):
        self._header.setText(("▸  " if self._collapsed else "▾  ") + self._text)
        self.setMaximumHeight(self._HEADER_PX if self._collapsed else 2**24 - 1)
        self.setMinimumHeight(self._HEADER_PX if self._collapsed else 0)
        if self.layout():
            self.layout().setEnabled(not self._collapsed)

    def _set_text(self, text):
        self._text = text
        self._show_state()

    def _collapse(self, collapsed):
        self._collapsed = collapsed
        self._show_state()

    def heightForWidth(self, width):
        return self._HEADER_PX if self._collapsed else super().heightForWidth(width)

    def resizeEvent(self, event):
        self._header.setGeometry(0, 0, self.width(), self._HEADER_PX)
        self._header.raise_()

    text = Property(str, lambda self: self._text, _set_text)
    collapsed = Property(bool, lambda self: self._collapsed, _collapse)


class _Composite(QtWidgets.QWidget):
    def _hold(self, *children):
        layout = QtWidgets.QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        for child in children:
            layout.addWidget(child)


class ctkPathLineEdit(_Composite):
    currentPathChanged = Signal(str)
    nameFilters = _stored("QStringList", "nameFilters", [])
    showHistoryButton = _stored(bool, "showHistoryButton", True)

    def __init__(self, parent=None):
        super().__init__(parent)
        self._edit = QtWidgets.QLineEdit()
        self._edit.textChanged.connect(self.currentPathChanged)
        self._hold(self._edit, QtWidgets.QToolButton(text="..."))

    currentPath = Property(
        str, lambda self: self._edit.text(), lambda self, path: self._edit.setText(path)
    )


class qMRMLNodeComboBox(_Composite):
    every: ClassVar = weakref.WeakSet()
    signatures: ClassVar = {"currentNodeChanged(vtkMRMLNode*)": "nodeChanged"}
    nodeChanged = Signal(object)
    currentNodeIDChanged = Signal(str)
    nodeTypes = _stored("QStringList", "nodeTypes", [])
    noneDisplay = _stored(str, "noneDisplay", "None")
    baseName = _stored(str, "baseName", "")
    noneEnabled = _stored(bool, "noneEnabled", False)
    addEnabled = _stored(bool, "addEnabled", True)
    removeEnabled = _stored(bool, "removeEnabled", True)
    renameEnabled = _stored(bool, "renameEnabled", False)
    showChildNodeTypes = _stored(bool, "showChildNodeTypes", True)
    selectNodeUponCreation = _stored(bool, "selectNodeUponCreation", True)

    def __init__(self, parent=None):
        super().__init__(parent)
        self._box = QtWidgets.QComboBox()
        self._box.setSizeAdjustPolicy(
            self._box.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
        )
        self._hold(self._box)
        self._scene, self._current, self._observers = None, "", Observers()
        self.every.add(self)

    def setMRMLScene(self, scene):
        self._observers.clear()
        self._scene = scene
        if scene is not None:
            for event in (scene.NodeAddedEvent, scene.NodeRemovedEvent):
                self._observers.add(scene, event, self._list_nodes)
            self._list_nodes(scene)

    def currentNode(self):
        return self._scene.GetNodeByID(self._current) if self._scene and self._current else None

    def setCurrentNode(self, node):
        self._select("" if node is None else node.GetID())

    def _list_nodes(self, _scene):
        self._select(self._current)

    def _select(self, identity):
        listed = {
            node.GetID(): node.GetName()
            for kind in self.nodeTypes
            for node in nodes_of_class(self._scene, kind)
            if not node.GetHideFromEditors()
        }
        if identity not in listed:
            identity = "" if self.noneEnabled else next(iter(listed), "")
        self._box.clear()
        self._box.addItem(listed.get(identity, self.noneDisplay))
        if identity != self._current:
            self._current = identity
            self.nodeChanged.emit(self.currentNode())
            self.currentNodeIDChanged.emit(identity)

    currentNodeID = Property(str, lambda self: self._current, _select)


WIDGETS = {
    kind.__name__: kind for kind in (ctkCollapsibleButton, ctkPathLineEdit, qMRMLNodeComboBox)
}


class QUiLoader(QtUiTools.QUiLoader):
    """Also refuses a property that the widget does not have, which Qt would silently add."""

    def createWidget(self, class_name, parent=None, name=""):
        if class_name not in WIDGETS:
            return super().createWidget(class_name, parent, name)
        widget = WIDGETS[class_name](parent)
        widget.setObjectName(name)
        return widget

    def load(self, file):
        form = super().load(file)
        assert form is not None, self.errorString()
        for child in form.findChildren(QtWidgets.QWidget, options=Qt.FindChildrenRecursively):
            unknown = [bytes(name) for name in child.dynamicPropertyNames()]
            unknown = [name for name in unknown if not name.startswith(b"_")]
            assert not unknown, f"{child.objectName()} has no property {unknown}"
        return form
