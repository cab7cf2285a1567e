import pytest


def test_the_host_refuses_what_pythonqt_would(slicer_app):
    import qt

    label = qt.QLabel()
    label.text = "a property"
    with pytest.raises(TypeError):
        label.text()
    for misuse in (
        lambda: label.txet,
        lambda: setattr(label, "own_field", 1),
        lambda: label.connect("clicked()", print),
        lambda: qt.Signal,
        lambda: qt.Qt.TextFormat,
    ):
        with pytest.raises(AttributeError):
            misuse()


def test_an_error_in_a_callback_fails_the_test(slicer_app):
    import qt

    timer = qt.QTimer()
    timer.connect("timeout()", lambda: 1 / 0)
    timer.start()
    with pytest.raises(ZeroDivisionError):
        slicer_app.run(0.1)
    timer.stop()
