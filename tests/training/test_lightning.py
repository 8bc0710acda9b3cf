import copy
import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Callback
from torch.testing import assert_close

import robustasr
from robustasr import InputError
from robustasr.recognizer import load_system
from robustasr.training import MMI, Augmentation, BaumWelch, CorpusDataModule, NeuralHybrid, run

SHORT = {"model.iterations": 2}


class Killed(Exception):
    pass


class KillInSecondEpoch(Callback):
    def on_train_batch_end(self, trainer, *_):
        if trainer.current_epoch == 1:
            raise Killed


@pytest.mark.parametrize("name", ["mfcc", "dhmm", "mlhmm", "schmm"])
def test_baum_welch_equals_train_and_checkpoints_its_last_update(name, small, tmp_path):
    system = load_system(name, SHORT)
    data = CorpusDataModule.from_corpus(small, system)
    module = BaumWelch(system, data)
    run(module, data, module.epochs, tmp_path, logger="csv")
    assert_close(module.recognizer.state_dict(), robustasr.train(small, system).state_dict())
    saved = torch.load(tmp_path / "last.ckpt", weights_only=True)["state_dict"]
    assert_close(saved, module.state_dict(), rtol=0, atol=0)
    assert "log_likelihood" in next(tmp_path.rglob("metrics.csv")).read_text()


@pytest.mark.parametrize("kind", ["baum-welch", "mmi", "neural"])
def test_a_killed_run_resumes_to_where_an_unbroken_one_ends(kind, small, trained, tmp_path):
    def fit(folder, **options):
        system = load_system("neural" if kind == "neural" else "mfcc", SHORT)
        noise = None if kind == "baum-welch" else Augmentation(8000)
        data = CorpusDataModule.from_corpus(small, system, batch_size=25, augmentation=noise)
        makers = {"baum-welch": BaumWelch, "neural": NeuralHybrid}
        module = (
            makers[kind](system, data) if kind in makers else MMI(copy.deepcopy(trained("mfcc")))
        )
        trainer = run(module, data, 3, folder, **options)
        return module.state_dict(), trainer.global_step

    with pytest.raises(Killed):
        fit(tmp_path, callbacks=[KillInSecondEpoch()])
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["epoch"] == 0
    assert_close(fit(tmp_path), fit(None))


def test_a_checkpoint_of_format_version_1_resumes(small, tmp_path):
    stored = shutil.copy(Path(__file__).with_name("version1.ckpt"), tmp_path / "last.ckpt")
    system = json.loads(torch.load(stored, weights_only=True)["robustasr"]["config"])["system"]
    data = CorpusDataModule.from_corpus(small, system)
    module = BaumWelch(system, data)
    run(module, data, module.epochs, tmp_path)
    first, second = module.history.log_likelihoods
    assert (
        first
        == torch.load(Path(__file__).with_name("version1.ckpt"))["robustasr"]["history"][
            "log_likelihoods"
        ][0]
    )
    assert second > first


def test_a_checkpoint_of_another_system_is_refused(small, tmp_path):
    data = CorpusDataModule.from_corpus(small, "mfcc")
    run(BaumWelch("mfcc", data), data, 1, tmp_path)
    with pytest.raises(InputError, match="another system"):
        run(BaumWelch("lpcc", data), data, 1, tmp_path)


def test_mmi_refuses_a_corpus_of_other_words(small, trained):
    fewer = replace(small, train=[item for item in small.train if item.text != "one"])
    data = CorpusDataModule.from_corpus(fewer, "mfcc", batch_size=24)
    with pytest.raises(InputError, match="same words.*'one'"):
        run(MMI(copy.deepcopy(trained("mfcc"))), data, 1)


def test_mmi_lowers_its_loss_and_moves_the_front_end(small):
    system = load_system("mfcc", {"frontend.learnable": ["filterbank"], "model.num_mixtures": 1})
    module = MMI(robustasr.train(small, system), sharpness=0.01)
    data = CorpusDataModule.from_corpus(small, system, batch_size=24)
    batch = next(iter(data.train_dataloader()))
    before = module.loss(batch).item()
    run(module, data, 4)
    assert module.loss(batch).item() < 0.9 * before
    assert all(parameter.any() for parameter in module.recognizer.frontend.parameters())


def test_batches_cover_the_corpus_once_and_their_noise_is_seeded(small):
    def epoch(seed):
        options = {"batch_size": 16, "augmentation": Augmentation(8000), "seed": seed}
        data = CorpusDataModule.from_corpus(
            replace(small, train=small.train[:40]), "mfcc", **options
        )
        assert sorted(index for batch in data.batches(3) for index in batch) == list(range(40))
        return torch.cat([batch.noisy.flatten()[:2000] for batch in data.train_dataloader()])

    assert torch.equal(epoch(0), epoch(0))
    assert not torch.equal(epoch(0), epoch(1))
