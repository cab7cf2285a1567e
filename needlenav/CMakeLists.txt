# Installed in a folder of its own beside the modules, where they can import it.
needlenav_ship(needlenav WITH_SUBDIR)
