"""An objective as terms: its kinks, its sums of squares, and other sums over the entries of an affine map."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchfp import autodiff
from torchfp.splitting.composite import Composite, Force, Unreadable
from torchfp.splitting.curved import Curved
from torchfp.splitting.formula import Formula, Key, Recording, key_of
from torchfp.splitting.maps import Map, Picking, Traced
from torchfp.splitting.reading.reader import Reader
from torchfp.splitting.terms import Entrywise, Maxima, Norms, NuclearNorms, SpectralNorms
from torchfp.structure.degrees import AFFINE, CONSTANT
from torchfp.structure.kinks.cutting import FREE, Atom, Cutting, Plan, atom_value
from torchfp.structure.kinks.spellings import EIGEN, HUBER, MAX, NORM, NUCLEAR, SPECTRAL, Kink
from torchfp.structure.kinks.survey import survey

_GROUPED = {MAX: (Maxima, 1), NORM: (Norms, 1), NUCLEAR: (NuclearNorms, 2), SPECTRAL: (SpectralNorms, 2)}
_MOST_INPUTS = 32  # a formula with more has a loop in Python, and each would be a term of its own


class _Marking(Cutting):
    """Each atom's value enters the formula as an input."""

    def __init__(self, plan: Plan, recording: Recording) -> None:
        super().__init__(plan)
        self.recording = recording

    def cut(self, number: int, kink: Kink) -> Any:
        is_whole = kink.kind == HUBER
        return kink.finish(self.atom(number, HUBER, kink.argument)) if is_whole else super().cut(number, kink)

    def atom(self, number: int, kind: str, argument: Callable[[], Tensor]) -> Tensor:
        u = argument()
        with torch._C.DisableTorchFunction():
            value = self.recording.source(atom_value(kind, u).clone().requires_grad_())
        self.atoms.append(Atom(number, kind, lambda: u, value))
        return value


def read_objective(f: Callable[[Tensor], Tensor], reader: Reader, composite: Composite) -> None:
    far = partial(reader.bounds.far_from, reader.point)
    plan, _ = survey(reader.rerouted(f), reader.space, reader.points, lambda site: site.kink is not None, False, far)

    def record(x: Tensor) -> tuple[Tensor, Tensor, Recording, list[Atom]]:
        with autodiff.recording(x) as leaf:
            recording = Recording(leaf)
            with recording, _Marking(plan, recording) as marking:
                value = autodiff.trace(f, leaf.clone())
        return autodiff.require_scalar(value, "f"), leaf, recording, marking.atoms

    value, leaf, recording, atoms = reader.call(record, reader.point)
    if any(atom.kind in (FREE, EIGEN) or recording.of(atom.argument()) != AFFINE for atom in atoms):
        raise Unreadable("the objective has a kink of something that is not affine in x")
    formula = (
        None if recording.has_escaped or recording.of(value) == CONSTANT else recording.formula(value, _MOST_INPUTS)
    )
    if formula is None or not reader.agree(formula(formula.inputs).detach(), value.detach().sum()):
        if atoms:
            raise Unreadable("the objective has kinks, in a formula that cannot be followed")
        composite.force = gradient_force(lambda x: reader.call(lambda x: autodiff.trace(f, x.clone()), x))
        return
    weights = _Smooth(formula, {key_of(atom.value) for atom in atoms}, leaf, reader, composite).add()
    for atom in atoms:
        if (own := weights.get(key_of(atom.value))) is not None:
            _add_kink(atom, own.flatten(), leaf, reader, composite)


def gradient_force(potential: Callable[[Tensor], Tensor]) -> Force:
    def field(x: Tensor) -> Tensor:
        with autodiff.recording(x) as leaf:
            return autodiff.gradient(potential(leaf), leaf, "f", "pass gradient=")

    return Force(field, lambda x: torch.as_tensor(potential(x)).detach().sum().to(x))


def add_squares(composite: Composite, K: Map, image: Tensor, slope: Tensor, bend: Tensor) -> None:
    """A parabola in each entry of Kx, with this slope at that image."""
    region = composite.region
    if isinstance(K, Picking) and region.evened(total := region.bend + K.combine(bend)).equal(total):
        region.linear, region.bend = region.linear + K.combine(slope - bend * image), total
    elif bend.all():
        vertex = image - slope / bend
        composite.terms.append(Entrywise(K, vertex, vertex, bend=bend))
    else:
        composite.terms.append(Entrywise(K, image, image, slope=slope, bend=bend))


class _Smooth:
    """The formula without its kinks. An input is `apart` if the Hessian is a positive diagonal in its rows."""

    def __init__(self, formula: Formula, sources: set[Key], leaf: Tensor, reader: Reader, composite: Composite) -> None:
        self.formula, self.sources, self.leaf, self.reader, self.composite = formula, sources, leaf, reader, composite
        self.at = {key: value.detach() for key, value in formula.inputs.items()}

    def add(self) -> dict[Key, Tensor]:
        """Returns the weights of the sources."""
        slopes, bends = self._derivatives()
        coupled: dict[Key, tuple[Map, Tensor]] = {}
        for key, slope in slopes.items():
            if key in self.sources:
                if key in bends or (slope < 0).any():
                    raise Unreadable("the objective does not grow linearly with one of its kinks")
            elif key not in bends:
                self.composite.region.linear += Traced(self.formula.inputs[key], self.leaf).combine(slope.flatten())
            else:
                K, offset = self.reader.affine(self.formula.inputs[key], self.leaf)
                image, bend = self.at[key].flatten() - offset, bends[key]
                if bend is None:
                    coupled[key] = K, offset
                elif key in self.formula.curved:
                    self.composite.terms.append(Curved(K, self._of_image(key, offset), image))
                else:
                    add_squares(self.composite, K, image, slope.flatten(), bend.flatten())
        if coupled:
            self.composite.force = self._force(coupled)
        return {key: slope for key, slope in slopes.items() if key in self.sources}

    def _of_image(self, key: Key, offset: Tensor) -> Callable[[Tensor], Tensor]:
        formula = self.formula.part(key, self.at)
        return lambda image: formula({key: image + offset})

    def _force(self, maps: Mapping[Key, tuple[Map, Tensor]]) -> Force:
        formula, at = self.formula, self.at

        def inputs(x: Tensor) -> dict[Key, Tensor]:
            return {key: K.times(x) + offset for key, (K, offset) in maps.items()}

        def field(x: Tensor) -> Tensor:
            leaves = inputs(x)
            with autodiff.recording(x):
                leaves = {key: each.requires_grad_() for key, each in leaves.items()}
                slopes = torch.autograd.grad(formula(at | leaves), list(leaves.values()), materialize_grads=True)
            return sum((K.combine(slope) for (K, _), slope in zip(maps.values(), slopes, strict=True)), 0 * x)

        return Force(
            field,
            lambda x: formula(at | inputs(x)),
            formula.curved.isdisjoint(maps),
            tuple(K for K, _ in maps.values()),
        )

    def _derivatives(self) -> tuple[dict[Key, Tensor], dict[Key, Tensor | None]]:
        """The slope in each input, and for those that it bends in the diagonal, or None unless the input is apart."""
        with autodiff.recording(self.leaf):
            leaves = {key: value.clone().requires_grad_() for key, value in self.at.items()}
            gradients = torch.autograd.grad(
                self.formula(leaves), list(leaves.values()), create_graph=True, allow_unused=True
            )
            slopes = {key: slope for key, slope in zip(leaves, gradients, strict=True) if slope is not None}
            bent = [key for key, slope in slopes.items() if slope.requires_grad]
            probes = [
                torch.arange(i, i + leaves[key].numel(), device=self.leaf.device)
                .to(slopes[key])
                .cos()
                .reshape(slopes[key].shape)
                for i, key in enumerate(bent)
            ]

            def times(vectors: list[Tensor]) -> tuple[Tensor, ...]:
                total: Any = sum((slopes[key] * vector).sum() for key, vector in zip(bent, vectors, strict=True))
                return (
                    torch.autograd.grad(total, [leaves[key] for key in bent], retain_graph=True, materialize_grads=True)
                    if bent
                    else ()
                )

            found = zip(bent, times(list(map(torch.ones_like, probes))), times(probes), probes, strict=True)
        bends = {
            key: diagonal if (diagonal >= 0).all() and self.reader.agree(image, diagonal * probe) else None
            for key, diagonal, image, probe in found
        }
        return {key: slope.detach() for key, slope in slopes.items()}, bends


def _add_kink(atom: Atom, weights: Tensor, leaf: Tensor, reader: Reader, composite: Composite) -> None:
    u = atom.argument()
    if atom.kind == HUBER:
        K, offset = reader.affine(u, leaf)
        composite.terms.append(Entrywise(K, -offset, -offset, bend=weights, most=weights))
        return
    if atom.kind != MAX or u.shape[-1] != 2:
        kind, dims = _GROUPED[atom.kind]
        composite.terms.append(kind(*reader.affine(u, leaf), weights, tuple(u.shape[-dims:])))
        return
    with autodiff.recording(leaf):  # the larger of two is their mean plus half their distance
        half, mean = (u[..., 0] - u[..., 1]) / 2, Traced((u[..., 0] + u[..., 1]) / 2, leaf)
    K, offset = reader.affine(half, leaf)
    first, second = reader.bounds.pattern(0), reader.bounds.pattern(1)
    ratio = (mean.times(first) / K.times(first)).nan_to_num(0, 0, 0)
    if not reader.agree(ratio * K.times(second), mean.times(second)):  # it is for an absolute value or a hinge
        composite.region.linear += mean.combine(weights)
        ratio = torch.zeros_like(ratio)
    elif reader.agree(ratio, ratio.round()):  # or rounding would tilt the flat side of a hinge
        ratio = ratio.round()
    composite.terms.append(Entrywise(K, -offset, -offset, slope=weights * ratio, most=weights))
