"""A Kalman filter for one coordinate and its speed."""


class Axis:
    """The constant-velocity model of `estimation.kalman`, written out for one axis.

    With diagonal noise a filter over three axes falls apart into three of these, and plain floats
    are several times as fast as the smallest arrays.
    """

    __slots__ = ("_cross", "_density", "_speed_variance", "position", "speed", "variance")

    def __init__(
        self, position: float, variance: float, speed_variance: float, density: float
    ) -> None:
        self.position, self.speed = position, 0.0
        self.variance, self._cross, self._speed_variance = variance, 0.0, speed_variance
        self._density = density

    def ahead(self, step_s: float) -> tuple[float, float]:
        """The position and its variance that much later."""
        growth = 2 * self._cross + step_s * (self._speed_variance + self._density * step_s / 3)
        return self.position + step_s * self.speed, self.variance + step_s * growth

    def predict(self, step_s: float) -> None:
        self.position, self.variance = self.ahead(step_s)
        self._cross += step_s * (self._speed_variance + self._density * step_s / 2)
        self._speed_variance += self._density * step_s

    def correct(self, measured: float, noise: float) -> None:
        total = self.variance + noise
        weighted = (measured - self.position) / total
        self.position += self.variance * weighted
        self.speed += self._cross * weighted
        self._speed_variance -= self._cross * self._cross / total
        self._cross *= noise / total
        self.variance *= noise / total
