from functools import cache

from needlenav.needle.oct import track
from needlenav.simulation.oct import simulate


@cache
def simulated(scene, seed=0):
    return simulate(scene, seed)


@cache
def tracked(scene, method="shadow", tissue="circle", seed=0):
    return track(simulated(scene, seed).recording, scene.diameter_mm, method, tissue)


def feed(tracker, frames):
    return [tracker.update(f.time, f.image, f.resolve("ImageToScanner")) for f in frames]
