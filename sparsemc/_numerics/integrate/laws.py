"""The laws ``source + theta Z`` of some rows, made ready to integrate over a mesh."""

from typing import NamedTuple, TypeAlias

from sparsemc._base.arrays import Bools, Floats, Ints
from sparsemc._numerics.geometry.mesh import Mesh
from sparsemc._numerics.integrate.whitening import WhiteningFrames, whitening_frames

# What a kernel needs of each row: its source, frame, home cell and atom.
LawArrays: TypeAlias = tuple[Floats, Floats, Ints, Floats]


class WhitenedLaws(NamedTuple):
    """One law for each row. Z has `noises` dimensions, and is integrated up to `radius`."""

    sources: Floats
    frames: WhiteningFrames
    homes: Ints  # the cell that holds each source
    atoms: Floats  # the mass that stays at the source, split over the vertices of that cell
    radius: float
    noises: int

    def subset(self, chosen: Bools) -> "WhitenedLaws":
        return self._replace(
            sources=self.sources[chosen],
            frames=self.frames.subset(chosen),
            homes=self.homes[chosen],
            atoms=self.atoms[chosen],
        )

    def arrays_from(self, start: int) -> LawArrays:
        """The rows from `start` on, for a kernel."""
        rest = slice(start, None)
        return self.sources[rest], self.frames.matrices[rest], self.homes[rest], self.atoms[rest]


def whitened_laws(sources: Floats, theta: Floats, mesh: Mesh, radius: float) -> WhitenedLaws:
    """Locate and whiten the laws. Each atom has mass 1, until the caller scales it."""
    homes, barycentric = mesh.locate(sources)
    frames = whitening_frames(sources, theta, radius, mesh.centroid)
    return WhitenedLaws(sources, frames, homes, barycentric, radius, noises=theta.shape[2])
