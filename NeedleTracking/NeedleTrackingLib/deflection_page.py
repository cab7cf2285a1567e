"""The bending needle's settings."""

from needlenav.needle.deflection import METHODS, QuadraticModel
from needlenav.panel.page import Page
from needlenav.scene.feed import SIMULATOR


class DeflectionPage(Page):
    title = "Bending needle"
    ui_file = "Deflection.ui"

    def setup(self) -> None:
        ui = self.ui
        ui.methodBox.addItems(list(METHODS))
        for setting in ("base", "tip", "entry"):
            self.bind_transform(getattr(ui, f"{setting}Box"), setting)
        for setting in ("c2", "c1", "c0", "method"):
            self.bind(getattr(ui, f"{setting}Box"), setting)
        self.bind(ui.lengthBox, "length_mm")
        self.bind(ui.entryErrorBox, "entry_error_mm")
        self.on_click(ui.markButton, self._mark_entry)
        self.on_click(ui.saveButton, self._save_config)

    def refresh(self) -> None:
        logic, settings = self.logic, self.logic.settings
        self.ui.needleGroup.enabled = self.ui.sensorGroup.enabled = not logic.running
        self.ui.entryBox.enabled = self.ui.entryErrorBox.enabled = not logic.running
        self.ui.simulatorLabel.visible = logic.feed.kind == SIMULATOR
        depth_mm = 0.75 * settings.length_mm
        bend_mm = QuadraticModel(settings.c2, settings.c1, settings.c0)(depth_mm)
        self.ui.modelLabel.text = f"This predicts {bend_mm:.1f} mm at a depth of {depth_mm:.0f} mm."

    def _mark_entry(self) -> None:
        self.say(f"{self.logic.mark_entry().GetName()} is now at the needle's tip.")

    def _save_config(self) -> None:
        if path := self.ask_save_path("Save the PLUS config", "PLUS config (*.xml)"):
            self.logic.save_config(path)
            self.say("The config was saved with the entry.")
