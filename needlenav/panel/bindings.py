"""Input widgets that show a setting and change it."""

from collections.abc import Callable, Sequence
from typing import Any

# The property that holds each class's value, and the signal of a change by the user.
_INPUTS = {
    "QSpinBox": ("value", "valueChanged(int)"),
    "QDoubleSpinBox": ("value", "valueChanged(double)"),
    "QCheckBox": ("checked", "toggled(bool)"),
    "QLineEdit": ("text", "editingFinished()"),
    "QComboBox": ("currentText", "currentTextChanged(QString)"),
    "ctkPathLineEdit": ("currentPath", "currentPathChanged(QString)"),
}


class Binding:
    def __init__(self, box: Any, read: Callable[[], Any], write: Callable[[Any], object]) -> None:
        self._box, self._read, self._write = box, read, write
        self._property, signal = _INPUTS[box.className()]
        self._shown: Any = None
        if self._property == "value":
            box.keyboardTracking = False
        self.show()
        box.connect(signal, self._on_edited)

    def show(self) -> None:
        """Only a changed setting is written, so that what the user is typing stays."""
        value = self._read()
        if value != self._shown and value != getattr(self._box, self._property):
            blocked = self._box.blockSignals(True)
            setattr(self._box, self._property, value)
            self._box.blockSignals(blocked)
        self._shown = value

    def _on_edited(self) -> None:
        self._shown = getattr(self._box, self._property)
        self._write(self._shown)


def offer(box: Any, items: Sequence[str]) -> None:
    """Give a combo box these items, keeping its text where it can."""
    if [box.itemText(index) for index in range(box.count)] != list(items):
        text, blocked = box.currentText, box.blockSignals(True)
        box.clear()
        box.addItems(list(items))
        box.currentText = text
        box.blockSignals(blocked)
