"""PREW-NPLS in plain float64 NumPy with a dense covariance, step by step as in the papers.

It shares no code with the package. The tests hold the package against it, and the benchmark times it.
"""

from functools import reduce

import numpy as np


class Reference:
    """`l1` maps a mode to its L1 strength. `pooled` shares each deviation over the first mode."""

    def __init__(self, max_factors, forgetting=1.0, l1=None, pooled=False, warm=True, tol=1e-10, sweeps=200):
        self.max_factors, self.mu, self.l1, self.pooled = max_factors, forgetting, l1 or {}, pooled
        self.warm, self.tol, self.sweeps = warm, tol, sweeps
        self.n, self.starts, self.models, self.errors = 0, [], [], np.zeros(max_factors)

    def partial_fit(self, X, Y):
        for f in range(len(self.models)):
            self.errors[f] = 0.95 * self.errors[f] + np.sum((self.predict(X, f + 1) - Y) ** 2)
        self.add(X, Y)
        return self.factorise()

    def add(self, X, Y):
        x, y = X.reshape(len(X), -1).astype(float), Y.reshape(len(Y), -1)
        if not self.n:
            self.shape, self.y_shape = X.shape[1:], Y.shape[1:]
            self.sx = self.sy = self.syy = self.sxy = 0
            self.sxx = np.zeros((x.shape[1], x.shape[1]))
        self.n = self.mu * self.n + len(x)
        self.sx, self.sy = self.mu * self.sx + x.sum(0), self.mu * self.sy + y.sum(0)
        self.syy, self.sxy = self.mu * self.syy + (y * y).sum(0), self.mu * self.sxy + x.T @ y
        self.sxx *= self.mu
        self.sxx += x.T @ x

    def factorise(self):
        n, mx, my = self.n, self.sx / self.n, self.sy / self.n
        variance = np.diag(self.sxx) / n - mx**2
        if self.pooled:
            variance = np.tile(variance.reshape(self.shape[0], -1).mean(0), self.shape[0])
        dx, dy = np.sqrt(variance), np.sqrt(self.syy / n - my**2)
        xy = (self.sxy - n * np.outer(mx, my)) / np.outer(dx, dy)
        R, P = np.zeros((2, self.max_factors, len(mx)))
        B, starts, self.models = 0, [], []
        exempt = [np.zeros(length, bool) for length in self.shape]
        for f in range(self.max_factors):
            v = xy @ np.linalg.eigh(xy.T @ xy)[1][:, -1]
            start = self.starts[f] if self.warm and self.starts else None
            starts.append(self.als((v / np.linalg.norm(v)).reshape(self.shape), start, exempt))
            exempt = [old | (new != 0) for old, new in zip(exempt, starts[f], strict=True)]
            w = reduce(np.multiply.outer, starts[f]).ravel()
            R[f] = r = w - (P[:f] @ w) @ R[:f]
            xx_r = (self.sxx @ (r / dx) - n * mx * (mx @ (r / dx))) / dx
            tt = r @ xx_r
            P[f], q = xx_r / tt, xy.T @ r / tt
            xy = xy - tt * np.outer(P[f], q)
            B = B + np.outer(r, q)
            coefficients = B * dy / dx[:, None]
            self.models.append((coefficients, my - mx @ coefficients))
        self.starts = starts
        return self

    def als(self, v, start, exempt):
        unfolded = [np.moveaxis(v, mode, 0).reshape(length, -1) for mode, length in enumerate(v.shape)]
        ws = list(start or [np.linalg.svd(matrix, full_matrices=False)[0][:, 0] for matrix in unfolded])
        for _ in range(self.sweeps):
            before = np.concatenate(ws)
            for mode, matrix in enumerate(unfolded):
                a = matrix @ reduce(np.multiply.outer, ws[:mode] + ws[mode + 1 :], np.ones(1)).ravel()
                w = np.where(exempt[mode], a, np.sign(a) * np.maximum(abs(a) - self.l1.get(mode, 0), 0))
                w = w if w.any() else np.where(abs(a) == abs(a).max(), a, 0)
                ws[mode] = w / np.linalg.norm(w)
            if abs(np.concatenate(ws) - before).max() < self.tol:
                break
        return ws

    def predict(self, X, n_factors):
        coefficients, bias = self.models[n_factors - 1]
        return (X.reshape(len(X), -1) @ coefficients + bias).reshape(len(X), *self.y_shape)
