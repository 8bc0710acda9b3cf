"""What the recipes share: their options, training through Lightning, and testing."""

import argparse
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from recipes.report import Report
from robustasr import InputError, Recognizer
from robustasr.cli import arguments
from robustasr.data import load_corpus
from robustasr.data.clips import Clips
from robustasr.evaluation import Condition, Score, grid
from robustasr.evaluation.conditions import Degradation
from robustasr.evaluation.experiments import score
from robustasr.recognizer import System, load_system
from robustasr.recognizer.options import Options
from robustasr.recognizer.system import merge, read_yaml, validate
from robustasr.training import Augmentation, BaumWelch, CorpusDataModule, run
from robustasr.training.base import RecognizerModule
from robustasr.training.examples import Examples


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


class Recipe:
    """One run of the recipe in `folder`."""

    def __init__(self, folder: Path, args: argparse.Namespace) -> None:
        source = folder / "config.yaml"
        values = read_yaml(source)
        values = merge(
            merge(values, values["quick"] if args.quick else {}), arguments.changes(args)
        )
        self.config = validate(Config, values, source)
        self.settings, self.extra_noises = self.config.settings, args.noise
        self.out = args.out or Path("runs", folder.name + "-quick" * args.quick)
        self.corpus = load_corpus(args.corpus or ("synthetic" if args.quick else "fsdd"))
        if not self.corpus.test:
            self.corpus = self.corpus.split(self.config.seed)
        self.rate = self.system("base").frontend.sample_rate
        self.train_clips = Clips(self.corpus.train, self.rate, training=True)
        self.test_clips = Clips(self.corpus.test, self.rate)
        self.noises = {
            args.car if name == "car" else name: snrs for name, snrs in self.config.noises.items()
        }
        self.car = args.car
        self.conditions = [Condition(pad=self.config.pad)]
        for noise, snrs in self.noises.items():
            self.conditions += grid([noise], snrs, self.config.pad)
        self.report = Report(self.corpus.title)
        self.writes = True
        """Whether this is the process that writes the results."""

    def system(self, name: str, changes: Mapping[str, Any] | None = None) -> System:
        return load_system(self.config.system, {**(changes or {}), "name": name})

    def data(
        self,
        system: System,
        batch_size: int | None = None,
        augmentation: Augmentation | None = None,
    ) -> CorpusDataModule:
        examples = Examples(self.train_clips, system, self.config.seed)
        return CorpusDataModule(examples, batch_size, augmentation)

    def run(
        self, name: str, module: RecognizerModule, data: CorpusDataModule, epochs: int
    ) -> Recognizer:
        """Fit a module, resuming from the checkpoint of this name if there is one."""
        print(f"Training {name}", flush=True)
        folder = self.out / "checkpoints" / re.sub(r"\W+", "-", name)
        self.writes = run(module, data, epochs, folder, **self.config.trainer).is_global_zero
        return module.recognizer

    def fit(self, name: str, changes: Mapping[str, Any] | None = None) -> Recognizer:
        """Baum-Welch training of the recipe's system with some changes."""
        system = self.system(name, changes)
        data = self.data(system)
        module = BaumWelch(system, data)
        return self.run(name, module, data, module.epochs)

    def test(
        self,
        recognizer: Recognizer,
        conditions: Sequence[Condition] | None = None,
        clips: Clips | None = None,
    ) -> list[Score]:
        degradations = [
            Degradation(c, self.rate, self.config.seed) for c in conditions or self.conditions
        ]
        return [score(recognizer, clips or self.test_clips, each, False) for each in degradations]


def main(script: str, experiment: Callable[[Recipe], Recognizer]) -> None:
    """Run an experiment, then write its report and the model that it returns."""
    folder = Path(script).parent
    parser = argparse.ArgumentParser(
        f"python -m recipes.{folder.name}", description=experiment.__doc__
    )
    parser.add_argument("corpus", nargs="?", help="default fsdd, which is downloaded")
    parser.add_argument("--car", default="car", metavar="FILE", help="default a simulated cabin")
    parser.add_argument("--noise", nargs="+", default=[], help="further noises, for `neural`")
    parser.add_argument("--out", type=Path, help="default runs/NAME; a run there is resumed")
    parser.add_argument("--quick", action="store_true", help="a short check, on synthetic speech")
    parser.add_argument("--publish", action="store_true", help="put the results in the README")
    arguments.add_changes(parser, "trainer.accelerator=gpu")
    args = parser.parse_args()
    try:
        recipe = Recipe(folder, args)
        recognizer = experiment(recipe)
        if recipe.writes:
            recognizer.save(recipe.out / "model.safetensors")
            recipe.report.write(recipe.out, folder if args.publish else None)
    except InputError as error:
        parser.exit(1, f"error: {error}\n")
