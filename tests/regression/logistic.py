"""A smooth loss with a prox and nothing else, which is the least that a loss must define."""

import torch
from torch.nn.functional import softplus

from torchpdhg._regression.losses import Loss
from torchpdhg.functions._base import Termwise


class LogisticFunction(Termwise):
    """Σ weight·log(1 + exp(−labels·x))."""

    elementwise = True

    def __init__(self, labels, weight):
        self.labels, self.weight = torch.as_tensor(labels), torch.as_tensor(weight)

    def terms(self, x):
        return self.weight * softplus(-self.labels * x, threshold=40)

    def gradient(self, x):
        return -self.labels * self.weight * torch.sigmoid(-self.labels * x)

    def conjugate_terms(self, y):
        p = torch.where(self.weight > 0, -self.labels * y / self.weight, 0.0)
        return -self.weight * (torch.special.entr(p) + torch.special.entr(1 - p))

    def prox(self, x, step):
        """Solve m = margin + reach·sigmoid(−m) for the new margin m."""
        margin, reach = self.labels * x, step * self.weight
        # The equation is convex below zero and concave above, so Newton's steps from the point
        # of [margin, margin + reach] that is nearest to zero never overshoot.
        m = torch.minimum(margin.clamp(min=0), margin + reach)
        for _ in range(100):
            p = torch.sigmoid(-m)
            move = (margin + reach * p - m) / (1 + reach * p * (1 - p))
            m = m + move
            if move.abs().max() < 1e-9:
                break
        return self.labels * m

    def conjugate_prox(self, y, step):
        """Unlike Moreau's identity, this never leaves the domain by rounding."""
        return self.gradient(self.prox(y / step, 1 / step))


class BareLogistic(Loss):
    def __init__(self, labels, weight):
        self._function = LogisticFunction(labels, weight)
        self.slopes = -weight * (labels > 0), weight * (labels < 0)
        self.curvature = weight / 4

    def function(self):
        return self._function
