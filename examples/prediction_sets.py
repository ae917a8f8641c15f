"""Can 15 real points a class give useful prediction sets?

A scikit-learn model reads handwritten digits, and each digit's sets should miss it 5% of the time. With 15
real images of a digit, conformal prediction must then return all ten labels. Here 1,000 images of each are
drawn from a Gaussian, and GESPI uses them while the mean error stays below 7%, however unlike real digits
they are.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split

import gespi_torch as gt

X, y = load_digits(return_X_y=True)
X_train, X_rest, y_train, y_rest = train_test_split(X, y, train_size=300, stratify=y, random_state=0)
X_real, X_new, y_real, y_new = train_test_split(
    X_rest, y_rest, train_size=150, stratify=y_rest, random_state=0
)
estimator = LogisticRegression(C=0.01, max_iter=1000).fit(X_train, y_train)

# The generator: a Gaussian for each digit, widened because the model has seen its examples.
rng = np.random.default_rng(0)
examples = [X_train[y_train == digit] for digit in range(10)]
X_synthetic = np.concatenate([rng.multivariate_normal(x.mean(0), 2 * np.cov(x.T), 1000) for x in examples])
y_synthetic = np.repeat(range(10), 1000)

model = gt.ConformalClassifier(estimator, alpha=0.05, epsilon=0.02, score="lac")
model.calibrate((X_real, y_real), (X_synthetic, y_synthetic))
sets = model.predict_set(X_new)

alone = gt.ConformalClassifier(estimator, alpha=0.05, epsilon=0, score="lac")
alone.calibrate((X_real, y_real), (X_synthetic, y_synthetic))  # epsilon = 0 ignores the synthetic data

for name, mask in {"Real data alone": alone.predict_set(X_new), "GESPI": sets}.items():
    covered = mask[np.arange(len(y_new)), y_new]
    print(f"{name}: {mask.sum(1).mean():.2f} labels a set; {covered.mean():.1%} of new images covered")

figure, panels = plt.subplots(3, 8, figsize=(8, 4.2), layout="constrained")
figure.suptitle("The first 24 new images and their sets; red where the true digit is missed")
for panel, image, label, mask in zip(panels.flat, X_new, y_new, sets, strict=False):
    members = ", ".join(str(digit) for digit in model.classes_[mask])
    panel.imshow(image.reshape(8, 8), cmap="gray_r")
    panel.set_title(f"{{{members}}}", color="black" if mask[label] else "red")
    panel.set_axis_off()
figure.savefig("prediction_sets.png", dpi=150)
