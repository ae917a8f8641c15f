"""Does model A beat model B?

A support vector machine and naive Bayes read handwritten digits. There are 30 labelled real images to compare
them on, and 500 synthetic ones: other digits with noise added. The test counts the images on which just one
model is right. It is the same for two language models, with questions in place of images.

One test is one draw, so the picture repeats it. On the left is its power. On the right the models are swapped
on a random half of the images, so that neither is better and every rejection is false. GESPI has the power of
the guardrail, which always spends epsilon, with an error near alpha. Synthetic data that favoured A wrongly
would raise that error, but never above the guardrail's.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from sklearn.naive_bayes import GaussianNB
from sklearn.svm import SVC

import gespi_torch as gt

X, y = load_digits(return_X_y=True)
X_train, X_rest, y_train, y_rest = train_test_split(X, y, train_size=300, random_state=0)
X_real, X_other, y_real, y_other = train_test_split(X_rest, y_rest, train_size=900, random_state=0)
X_noisy = X_other + np.random.default_rng(0).normal(size=X_other.shape)
models = SVC().fit(X_train, y_train), GaussianNB(var_smoothing=0.001).fit(X_train, y_train)

# For each model, whether it is right on each image.
real = tuple(model.predict(X_real) == y_real for model in models)
synthetic = tuple(model.predict(X_noisy) == y_other for model in models)

levels = {"alpha": 0.05, "epsilon": 0.05}
few = real[0][:30], real[1][:30]
many = synthetic[0][:500], synthetic[1][:500]
print(gt.win_rate_test(few, many, randomized=True, seed=0, **levels))

run = gt.sweep(
    gt.WinRateStudy,
    {"shuffled": [False, True], "n": [10, 20, 30, 50, 80]},
    trials=10_000,
    options={"real": real, "synthetic": synthetic, "n_synthetic": 500, **levels},
    seed=0,
)
rates = run.summary().pivot(index=["shuffled", "n"], columns="method", values="mean")
rates = rates[["only_real", "gespi", "guardrail"]]
print("\nRejection rates:", rates.round(3).to_string(), sep="\n")

looks = {"color": ["#0072B2", "#009E73", "#56B4E9"], "style": ["o-", "D-", ".--"]}
figure, (power, error) = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained")
rates.loc[False].plot(ax=power, title="Power", ylim=(0, 1), **looks)
rates.loc[True].plot(ax=error, title="Type I error", ylim=(0, 0.12), legend=False, **looks)
power.set(xlabel="Real images", ylabel="Share of tests that find A better")
error.set(xlabel="Real images")
power.legend(frameon=False)
figure.savefig("model_comparison.png", dpi=150)
