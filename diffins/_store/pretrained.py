"""A checkpoint's folder: weights as arrays and facts as JSON, so that opening one runs nothing."""

import dataclasses
import json
import os
from pathlib import Path

import numpy as np

from .._common.errors import InputError, listing
from .._model.checkpoint import Checkpoint, Seen
from .._model.network import PerilNetwork
from .codec import npz
from .folder import Content, Contents

_PACKAGE = Path(__file__).resolve().parent.parent
_SHIPPED = _PACKAGE / "checkpoints" if (_PACKAGE / "checkpoints").is_dir() else _PACKAGE.parent / "checkpoints"
_NAMES = ("summer_crops",)
_FACTS = ("correlation", "mean_loss", "loss_spread")
_WEIGHTS = [field.name for field in dataclasses.fields(PerilNetwork)]


def checkpoint_files(checkpoint: Checkpoint) -> dict[str, Content]:
    weights = {name: np.stack([getattr(network, name) for network in checkpoint.networks]) for name in _WEIGHTS}
    facts = {name: getattr(checkpoint, name) for name in ("ramp", *_FACTS)}
    facts["seen"] = [seen._asdict() for seen in checkpoint.seen]
    return {"weights.npz": npz(weights), "checkpoint.json": (json.dumps(facts) + "\n").encode()}


def read_checkpoint(name: str | os.PathLike) -> Checkpoint:
    folder = _SHIPPED / name if name in _NAMES else Path(name).expanduser()
    if not folder.is_dir():
        raise InputError(
            f"predictor.checkpoint={name} is not a folder, nor one of the shipped checkpoints, {listing(_NAMES)}. "
            "Give a folder that diffins pretrain wrote."
        )
    contents = Contents(folder)
    if contents.kind != "checkpoint":
        raise InputError(
            f"{folder} holds a {contents.kind}, not a checkpoint. Give a folder that diffins pretrain wrote, or start "
            "from a run with predictor.from_run."
        )
    facts, weights = contents.json("checkpoint.json"), contents.arrays("weights.npz")
    networks = [PerilNetwork(*own) for own in zip(*(weights[name] for name in _WEIGHTS), strict=True)]
    figures, seen = {name: facts[name] for name in _FACTS}, [Seen(**each) for each in facts["seen"]]
    return Checkpoint(os.fspath(name), networks, tuple(facts["ramp"]), seen=seen, **figures)
