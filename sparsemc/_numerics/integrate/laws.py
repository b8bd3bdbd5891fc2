"""The laws ``x + theta Z`` of some rows, made ready to integrate over a mesh."""

from typing import NamedTuple

from sparsemc._base.arrays import Bools, Floats, Ints
from sparsemc._numerics.geometry.mesh import Mesh
from sparsemc._numerics.integrate.whitening import Frames, whitening_frames


class Laws(NamedTuple):
    """Z has `noises` dimensions, and is integrated over the ball of this `radius`."""

    sources: Floats
    frames: Frames
    homes: Ints  # the cell of each source
    atoms: Floats  # the mass that stays at the source, split over the vertices of that cell
    radius: float
    noises: int

    def subset(self, chosen: Bools) -> "Laws":
        matrices, ranks, magnification = self.frames
        return self._replace(
            sources=self.sources[chosen],
            frames=Frames(matrices[chosen], ranks[chosen], magnification[chosen]),
            homes=self.homes[chosen],
            atoms=self.atoms[chosen],
        )


def whitened_laws(sources: Floats, theta: Floats, mesh: Mesh, radius: float) -> Laws:
    """Locate and whiten the laws. Each atom has mass 1, until the caller scales it."""
    homes, weights = mesh.locate(sources)
    frames = whitening_frames(sources, theta, radius, mesh.centroid)
    return Laws(sources, frames, homes, weights, radius, theta.shape[2])
