import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, Subset, TensorDataset, WeightedRandomSampler

from tests.predictors.made_up import CLASSES, NEW, REAL, SYNTHETIC, classifier, expected

LOGITS = [TensorDataset(torch.tensor(p).log(), torch.tensor(y)) for p, y in (REAL, SYNTHETIC)]
NEW_LOGITS = torch.tensor(NEW).log()


def network():
    """The identity in evaluation mode. One of its parts is in that mode already."""
    return nn.Sequential(
        nn.Dropout(0.9), nn.Sequential(nn.Dropout(0.9).eval()), nn.BatchNorm1d(3, 1e-30)
    ).double()


@pytest.mark.parametrize(
    "give",
    [
        lambda x: x.tensors,
        lambda x: x,
        lambda x: zip(*(part.split(7) for part in x.tensors), strict=True),
        lambda x: DataLoader(x, 7, shuffle=True),
        lambda x: (DataLoader(x.tensors[0], 7), x.tensors[1]),
        lambda x: DataLoader([{"input": row, "label": label} for row, label in x], 16),
        lambda x: (list(x.tensors[0]), x.tensors[1].tolist()),
    ],
)
def test_a_module_is_evaluated_and_left_as_it_was(give):
    module, state = network(), torch.get_rng_state()
    modes = [part.training for part in module.modules()]
    model = classifier(module, batch_size=11).calibrate(*map(give, LOGITS))
    assert model.predict_set(DataLoader(TensorDataset(NEW_LOGITS), 9)).equal(torch.tensor(expected()))
    with pytest.raises(RuntimeError):
        model.predict_set(NEW_LOGITS[:, :2])
    assert [part.training for part in module.modules()] == modes
    assert module[2].num_batches_tracked == 0
    assert torch.get_rng_state().equal(state)


def test_inputs_take_the_module_s_type_and_are_not_changed():
    module, inputs = (
        nn.Sequential(nn.ReLU(inplace=True), nn.Linear(3, 3)),
        torch.tensor(REAL[0] - 0.3).float(),
    )
    plain = classifier(module).calibrate((inputs.double().numpy(), REAL[1]))
    with torch.autocast("cpu"):
        model = classifier(module).calibrate((inputs, REAL[1]))
    assert model.decision_.gespi.equal(plain.decision_.gespi)
    assert inputs.min() < 0
    assert model.predict_set([[1, 2, 3]]).shape == (1, 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shuffle": True}, "may shuffle"),
        ({"drop_last": True}, "drop_last=False"),
        ({"sampler": WeightedRandomSampler([1.0] * 90, 90)}, "resamples"),
    ],
)
def test_a_loader_that_loses_track_of_its_items_is_refused(options, message):
    model, loader = classifier(network()).calibrate(*LOGITS), DataLoader(LOGITS[0], 7, **options)
    with pytest.raises(ValueError, match=message):
        model.predict_set(loader)
    with pytest.raises(ValueError, match=message):
        model.calibrate((loader, REAL[1]))


def test_a_batch_of_three_parts_is_refused():
    with pytest.raises(ValueError, match="which is the label"):
        classifier(network()).calibrate(TensorDataset(*LOGITS[0].tensors, LOGITS[0].tensors[1]))


def test_a_module_that_ends_in_a_softmax():
    with pytest.warns(UserWarning, match="logits=False"):
        classifier(nn.Softmax(1)).calibrate(*LOGITS)
    model = classifier(nn.Softmax(1), logits=False).calibrate(*LOGITS)
    assert (model.predict_set(np.log(NEW)) == expected()).all()


def test_one_logit_is_two_classes():
    p, labels = REAL[0][:, 0], REAL[1] == 0
    model = classifier(nn.Identity(), score="lac").calibrate((torch.tensor(p).logit()[:, None], labels))
    ready = classifier(score="lac").calibrate((np.c_[1 - p, p], labels))
    assert model.decision_.gespi.tolist() == pytest.approx(ready.decision_.gespi.tolist())
    model = classifier(nn.Identity(), score="lac", logits=False).calibrate((p[:, None], labels))
    assert model.decision_.gespi.equal(ready.decision_.gespi)


def test_a_module_that_squeezes_a_last_batch_of_one():
    class Squeezing(nn.Module):
        def forward(self, x):
            return x.squeeze()

    model = classifier(Squeezing(), batch_size=7).calibrate(*LOGITS)
    assert (model.predict_set(np.log(NEW)) == expected()).all()


def test_an_exported_module():
    rows = {0: torch.export.Dim("rows")}
    module = torch.export.export(network().eval(), (NEW_LOGITS,), dynamic_shapes=(rows,)).module()
    assert (classifier(module).calibrate(*LOGITS).predict_set(np.log(NEW)) == expected()).all()


def folders(dataset, kept):
    """The classes `kept`, numbered as an ImageFolder numbers the folders that it finds."""
    logits, labels = dataset[torch.isin(dataset.tensors[1], torch.tensor(kept))]
    found = TensorDataset(logits, torch.searchsorted(torch.tensor(kept), labels))
    found.class_to_idx = {CLASSES[label]: number for number, label in enumerate(kept)}
    return DataLoader(Subset(found, range(len(found))), 16)


def test_datasets_that_number_their_own_classes_are_matched_by_name():
    real = folders(LOGITS[0], [0, 2])
    wanted = (
        classifier().calibrate((REAL[0][REAL[1] != 1], REAL[1][REAL[1] != 1]), SYNTHETIC).predict_set(NEW)
    )
    for classes, synthetic in ((CLASSES, LOGITS[1]), (None, folders(LOGITS[1], [0, 1, 2]))):
        model = classifier(nn.Identity(), classes=classes).calibrate(real, synthetic)
        assert model.classes_.tolist() == CLASSES
        assert (model.predict_set(np.log(NEW)) == wanted).all()
    with pytest.raises(ValueError, match=r"give classes="):
        classifier(nn.Identity()).calibrate(real)
    model = classifier(nn.Identity(), classes=list("xyz")).calibrate(folders(LOGITS[0], [0, 1, 2]), LOGITS[1])
    assert (model.predict_set(np.log(NEW)) == expected()).all()


def test_a_module_whose_outputs_depend_on_the_batch_warns():
    with pytest.warns(UserWarning, match="rest of its batch"):
        classifier(nn.BatchNorm1d(3, track_running_stats=False)).calibrate(LOGITS[0])


def test_the_progress_bar_counts_items_on_standard_error(capsys):
    classifier(network()).calibrate(LOGITS[0])
    assert capsys.readouterr() == ("", "")
    classifier(network(), progress=True).calibrate(DataLoader(LOGITS[0], 7))
    assert "90/90" in capsys.readouterr().err
