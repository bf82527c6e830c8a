"""What a saved picture shows."""

import numpy as np
from matplotlib.image import imread


def color_at(plotter, path, point):
    renderer, image = plotter.renderer, imread(path)
    renderer.SetWorldPoint(*np.pad(point, (0, 3 - len(point))), 1)
    renderer.WorldToDisplay()
    x, y, _ = renderer.GetDisplayPoint()
    return image[len(image) - 1 - int(y), int(x), :3]
