"""VTK observers that are removed together, and that keep no listener alive."""

import weakref
from collections.abc import Callable
from typing import Any

from vtkmodules.vtkCommonCore import VTK_OBJECT


class Observers:
    def __init__(self) -> None:
        self._tags: list[tuple[Any, int]] = []

    def add(
        self, subject: Any, event: int, method: Callable[..., None], about_node: bool = False
    ) -> None:
        """Call a bound method with the subject, or with the node that a scene's event is about."""
        listener = weakref.WeakMethod(method)

        def call(caller: Any, _event: str, node: Any = None) -> None:
            if (alive := listener()) is not None:
                alive(node if about_node else caller)

        if about_node:
            call.CallDataType = VTK_OBJECT  # type: ignore[attr-defined]
        self._tags.append((subject, subject.AddObserver(event, call)))

    def clear(self) -> None:
        while self._tags:
            subject, tag = self._tags.pop()
            subject.RemoveObserver(tag)

    def __del__(self) -> None:
        self.clear()
