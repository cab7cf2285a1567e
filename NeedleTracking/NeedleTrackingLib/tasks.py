"""The module's tabs."""

from needlenav.panel.page import Page
from NeedleTrackingLib.beacon_page import BeaconPage
from NeedleTrackingLib.deflection_page import DeflectionPage
from NeedleTrackingLib.navigate_page import NavigatePage
from NeedleTrackingLib.oct_page import OctPage

TASKS: dict[str, list[type[Page]]] = {
    "Navigate": [NavigatePage],
    "Needle": [DeflectionPage],
    "Beacon": [BeaconPage],
    "OCT": [OctPage],
}
