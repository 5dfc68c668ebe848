"""
Quick start
===========

Fit the four estimators on data that scikit-learn ships, and print each answer with its proven
gap. Nothing is centred or scaled first.
"""

from sklearn.datasets import load_breast_cancer, load_diabetes, load_digits

from skminmax import HardMarginSVM, MaxLossRegressor, MinimumEnclosingBall, SoftMarginSVM

X, y = load_breast_cancer(return_X_y=True)
svm = HardMarginSVM().fit(X, y)
print(f"Breast cancer: separable = {svm.separable_}, training accuracy = {svm.score(X, y):.0%}")
print(f"  widest margin   {svm.margin_:.9g}, proven to {svm.gap_:.0e}")

X, y = load_digits(return_X_y=True)
soft = SoftMarginSVM(C=0.01).fit(X, y % 2)
print(f"Digits, even against odd: training accuracy = {soft.score(X, y % 2):.0%}")
print(f"  hinge objective {soft.objective_:.9g}, proven to {soft.gap_:.0e}")

ball = MinimumEnclosingBall().fit(X)
print(f"Digits: {len(ball.support_)} of {len(X)} images pin the ball down")
print(f"  least radius    {ball.radius_:.9g}, proven to {ball.gap_:.0e}")

X, y = load_diabetes(return_X_y=True, scaled=False)
model = MaxLossRegressor().fit(X, y)
print(f"Diabetes: {len(model.support_)} of {len(X)} patients pin the fit down")
print(f"  largest error   {model.max_loss_:.9g}, proven to {model.gap_:.0e}")
