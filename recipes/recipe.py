"""What the recipes share: their options, training through Lightning, and testing."""

import argparse
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment

from recipes.report import Report
from robustasr import InputError, Recognizer
from robustasr.cli import arguments
from robustasr.data import load_corpus
from robustasr.data.clips import Clips
from robustasr.data.noise import GENERATED
from robustasr.evaluation import Condition, Score, grid
from robustasr.evaluation.degradation import Degradation, KeptAudio
from robustasr.evaluation.experiments import score
from robustasr.evaluation.scores import over_seeds
from robustasr.recognizer import System, load_system
from robustasr.recognizer.part_options import Options
from robustasr.recognizer.system import Parsed, merge, read_yaml, validate
from robustasr.training import Augmentation, BaumWelch, CorpusDataModule, run
from robustasr.training.base import RecognizerModule
from robustasr.training.procedure import training_of
from robustasr.training.request import Request


class Config(Options):
    """A recipe's config.yaml. Its section `quick` holds changes to the others."""

    trainer: dict[str, Any]
    system: dict[str, Any]
    noises: dict[str, list[float]]
    """The SNRs of each noise."""
    pad: float
    settings: dict[str, Any]
    quick: dict[str, Any]
    seed: int = 0
    seeds: int = 1
    """How many runs are pooled. A codebook, and so a verdict on it, depends on the seed."""
    num_workers: int = 0
    """Processes that read and augment the batches."""


def add_run_options(parser: argparse.ArgumentParser, example_of_set: str) -> None:
    """The options that every recipe takes."""
    parser.add_argument("--out", type=Path, help="default runs/NAME; a run there is resumed")
    parser.add_argument("--quick", action="store_true", help="a short check, on synthetic speech")
    parser.add_argument("--publish", action="store_true", help="put the results in the README")
    arguments.add_changes(parser, example_of_set)
    arguments.add_imports(parser)


def read_config(kind: type[Parsed], folder: Path, args: argparse.Namespace) -> Parsed:
    """The config.yaml in a recipe's folder, with the changes of --quick and --set."""
    arguments.import_files(args)  # The systems in it may name parts of the user's own.
    values = read_yaml(source := folder / "config.yaml")
    values = merge(values, values["quick"]) if args.quick else values
    return validate(kind, merge(values, arguments.changes(args)), source)


def noise_source(name: str, folder: Path | None) -> str:
    """A generated noise's name as it is, and else the file of that name in the folder."""
    if name in GENERATED:
        return name
    if folder is None or not (folder / name).is_file():
        raise InputError(
            f"{name}: not in the folder of --noises; `python -m corpora DATA {Path(name).stem}` "
            "fetches it, for --noises DATA/noise"
        )
    return str(folder / name)


class Recipe:
    """One run of the recipe in `folder`."""

    def __init__(self, folder: Path, args: argparse.Namespace) -> None:
        self.config = read_config(Config, folder, args)
        self.settings, self.extra_noises = self.config.settings, args.noise
        self.out = args.out or Path("runs", f"{folder.name}-quick" if args.quick else folder.name)
        self.corpus = load_corpus(args.corpus or ("synthetic" if args.quick else "fsdd"))
        if not self.corpus.test:
            self.corpus = self.corpus.split(self.config.seed)
        self.rate = self.system("base").frontend.sample_rate
        self.train_clips = Clips(self.corpus.train, self.rate, cache_mb=1024, training=True)
        self.test_clips = Clips(self.corpus.test, self.rate)
        self.noises = {
            args.car if name == "car" else name: snrs for name, snrs in self.config.noises.items()
        }
        self.car = args.car
        self.conditions = [Condition(pad=self.config.pad)]
        for noise, snrs in self.noises.items():
            self.conditions += grid([noise], snrs, self.config.pad)
        self.report = Report(self.corpus.title)
        self.seeds = range(self.config.seed, self.config.seed + self.config.seeds)
        self.models: dict[str, Recognizer] = {}
        """Those that `measure` trained with the first seed."""
        self._kept = KeptAudio(room=2**30)  # Every system is tested on the same samples.
        self._degradation = lru_cache(maxsize=16)(self._new_degradation)
        self.writes = os.environ.get("RANK", "0") == "0"
        """Whether this is the process that writes the results."""

    @cached_property
    def device(self) -> torch.device:
        """Where the trainer's settings put a model."""
        wanted = {k: v for k, v in self.config.trainer.items() if k == "accelerator"}
        return Trainer(
            logger=False, devices=1, plugins=[LightningEnvironment()], **wanted
        ).strategy.root_device

    def system(self, name: str, changes: Mapping[str, Any] | None = None) -> System:
        return load_system(self.config.system, {**(changes or {}), "name": name})

    def data(
        self,
        system: System,
        batch_size: int | None = None,
        augmentation: Augmentation | None = None,
        seed: int | None = None,
    ) -> CorpusDataModule:
        request = Request(self.config.seed if seed is None else seed)
        examples = training_of(system).examples(self.train_clips, request)
        return CorpusDataModule(examples, batch_size, augmentation, self.config.num_workers)

    def run(
        self, name: str, module: RecognizerModule, data: CorpusDataModule, epochs: int
    ) -> Recognizer:
        """Fit a module, resuming from the checkpoint of this name if there is one."""
        print(f"Training {name}", flush=True)
        folder = self.out / "checkpoints" / re.sub(r"\W+", "-", name)
        trainer = run(module, data, epochs, folder, **self.config.trainer)
        self.writes = trainer.is_global_zero
        return module.recognizer.to(trainer.strategy.root_device)

    def fit(
        self, name: str, changes: Mapping[str, Any] | None = None, seed: int | None = None
    ) -> Recognizer:
        """Baum-Welch training of the recipe's system with some changes."""
        system = self.system(name, changes)
        data = self.data(system, seed=seed)
        module = BaumWelch(system, data)
        return self.run(f"{name} seed {seed}" if seed else name, module, data, module.epochs)

    def fit_each_seed(self, name: str, changes: Mapping[str, Any]) -> list[Recognizer]:
        return [self.fit(name, changes, seed) for seed in self.seeds]

    def test(
        self,
        recognizer: Recognizer,
        conditions: Sequence[Condition] | None = None,
        clips: Clips | None = None,
    ) -> list[Score]:
        """A score for each condition, on the device that the recogniser is on."""
        clips = clips or self.test_clips
        searched = bool(recognizer.description.grammar)
        scores = (
            score(recognizer, clips, self._degradation(each, clips.sample_rate), searched)
            for each in conditions or self.conditions
        )
        # The papers refuse nothing, and a recording is right or wrong as a whole, even a phrase.
        return [replace(each, connected=False, accepted=None) for each in scores]

    def _new_degradation(self, condition: Condition, sample_rate: int) -> Degradation:
        return Degradation(condition, sample_rate, self.config.seed, self._kept)

    def measure(
        self, name: str, changes: Mapping[str, Any], conditions: Sequence[Condition] | None = None
    ) -> list[Score]:
        """`fit` and `test` with each seed, pooled."""
        models = self.fit_each_seed(name, changes)
        self.models[name] = models[0]
        return over_seeds(self.test(model, conditions) for model in models)


def main(script: str, experiment: Callable[[Recipe], Recognizer]) -> None:
    """Run an experiment, then write its report and the model that it returns."""
    folder = Path(script).parent
    parser = argparse.ArgumentParser(
        f"python -m recipes.{folder.name}", description=experiment.__doc__
    )
    parser.add_argument("corpus", nargs="?", help="default fsdd, which is downloaded")
    parser.add_argument("--car", default="car", metavar="FILE", help="default a simulated cabin")
    parser.add_argument(
        "--noise", nargs="+", default=[], help="further noises, for `osalpc` and `neural`"
    )
    add_run_options(parser, "trainer.accelerator=gpu")
    args = parser.parse_args()
    try:
        recipe = Recipe(folder, args)
        recognizer = experiment(recipe)
        if recipe.writes:
            recognizer.save(recipe.out / "model.safetensors")
            recipe.report.write(recipe.out, folder if args.publish else None)
            print("The model is there too, as model.safetensors")
    except InputError as error:
        parser.exit(1, f"error: {error}\n")
