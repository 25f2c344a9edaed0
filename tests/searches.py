"""The parts of a blind search, for tests that set one up by hand."""

from dataclasses import replace

import torch

from deconv.imaging.blind import selection
from deconv.imaging.blind.models import Models
from deconv.imaging.blind.proposal import Proposal
from deconv.imaging.blind.proposers import Proposer
from deconv.imaging.blind.scope import Scope
from deconv.options import Options
from deconv.pipelines.one_picture import Source, loader


def scope_of(picture, **changes):
    examination = Source(picture).examined(2, Options())
    with torch.no_grad():
        scope = Scope.of(examination, Models.of(loader(examination, Options())), Options())
    return replace(scope, **changes)


def proposal_of(kernel, source="given", **facts):
    return Proposal(source, torch.from_numpy(kernel).float(), **facts)


def propose_only(monkeypatch, *proposals, finalists=()):
    given = Proposer("given", lambda *_: iter(proposals))
    monkeypatch.setattr(selection, "KERNEL_PROPOSERS", [given])
    monkeypatch.setattr(selection, "FINALIST_PROPOSERS", finalists)
