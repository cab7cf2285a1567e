"""What the steps that collect have in common: the countdown, the progress and their buttons."""

from collections.abc import Callable

import qt

from needlenav.panel.page import Page, load_form
from needlenav.panel.source_picker import BAD, GOOD
from UltrasoundCalibrationLib.activity import Activity, Collection, Status


class CollectingPage(Page):
    """Its form needs an empty widget named statusHolder. `activity_class` is what it starts."""

    activity_class: type[Activity]
    coverage_format = "Coverage %p%"

    def setup(self) -> None:
        self._status_form, self.status_ui = load_form(self.widget.resourcePath("UI/Collecting.ui"))
        self.ui.statusHolder.layout().addWidget(self._status_form)
        self.status_ui.coverageBar.format = self.coverage_format
        self.on_click(self.status_ui.finishButton, self._finish)
        self.on_click(self.status_ui.cancelButton, self.logic.stop)
        self._was_collecting = False

    @property
    def activity(self) -> Activity | None:
        """The logic's latest activity, if it is this page's."""
        activity = self.logic.activity
        return activity if isinstance(activity, self.activity_class) else None

    @property
    def is_running(self) -> bool:
        return self.logic.running and self.activity is not None

    @property
    def has_recording(self) -> bool:
        """A file is calibrated whole, rather than replayed."""
        return self.logic.feed.recording is not None

    def on_finished(self) -> None:
        """Its collection has just been solved."""

    def calibrate_file(self, label: str, calibrate: Callable[..., object]) -> None:
        with self.progress(label) as progress:
            calibrate(progress=progress)
        self.on_finished()

    def refresh(self) -> None:
        ui, activity = self.status_ui, self.activity
        unfinished = isinstance(activity, Collection) and activity.is_unfinished
        self.ui.statusHolder.visible = self.is_running or unfinished
        self._show(Status() if activity is None else activity.status)
        ui.coverageBar.visible = ui.buttonRow.visible = isinstance(activity, Collection)
        ui.finishButton.enabled = unfinished
        ui.finishButton.text = "Finish now" if self.is_running else "Use what was collected"
        ui.cancelButton.visible = self.is_running
        collecting = self.is_running and unfinished
        if collecting != self._was_collecting:
            # The user's eyes are on the pointer.
            qt.QApplication.beep()
            self._was_collecting = collecting
            if isinstance(activity, Collection) and activity.solved:
                self.on_finished()

    def leave(self) -> None:
        self._was_collecting = False
        if self.is_running:
            self.logic.stop()

    def _show(self, status: Status) -> None:
        ui = self.status_ui
        ui.headlineLabel.text = status.headline
        style = f"color: {BAD if status.is_trouble else GOOD};"
        if ui.headlineLabel.styleSheet != style:
            ui.headlineLabel.styleSheet = style
        ui.coverageBar.value = round(100 * status.coverage)
        ui.estimateLabel.text = status.estimate
        ui.adviceLabel.text, ui.adviceLabel.visible = status.advice, bool(status.advice)

    def _finish(self) -> None:
        self._was_collecting = False
        self.logic.finish()
        self.on_finished()
