"""The Imperial College model as flat NumPy equations, solved by the method of steps. It uses no wiredyn.

The symbols are the papers'. People's arrays have the axes (age, biting class, protection).
"""

from bisect import bisect_left
from itertools import pairwise, product

import numpy as np
from scipy.integrate import solve_ivp

AGES = (0, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.75, 2, 3.5, 5, 7.5, 10, 15, 20, 30, 40, 50, 60, 70, 80)
eta, rA, rT, rD, rU, rP = 0.0001304631, 0.005, 0.2, 0.2, 0.009090909, 0.04
dE, dG, tau = 12, 12.5, 10
mu0, f0, Q0, tau1 = 0.132, 0.33333333, 0.92, 0.69
dEL, dLL, dPL, muEL, muLL, muPL, betaL, gammaL = 6.64, 3.72, 0.643, 0.0338, 0.0348, 0.249, 21.2, 13.25
omega = 1 - 0.85 * eta / (eta + 1 / 2920)


class Imperial:
    """`season(t)` is the breeding water relative to its mean."""

    def __init__(self, eir=10, ft=0.4, ages=AGES, classes=5, nets=0, spray=0, season=lambda t: 1):
        self.ft, self.season, self.years = ft, season, np.array(ages)
        a = 365 * self.years[:, None, None]
        upper = np.concatenate([a[1:], a[-1:]])
        self.r, m = np.concatenate([1 / np.diff(a, axis=0), [[[0]]]]), (a + upper) / 2
        self.g, self.mothers = self.r + eta, np.abs(m - 20 * 365).argmin()
        self.inherited = 0.774 * 67.7 * self.r * (np.exp(-a / 67.7) - np.exp(-upper / 67.7))
        self.F = 1 - (1 - 0.0071) / (1 + (m / 7993.5) ** 4.81)
        x, h = np.polynomial.hermite_e.hermegauss(classes)
        self.biting = np.exp(1.67**0.5 * x[:, None] - 1.67 / 2) * (1 - 0.85 * np.exp(-m / 2920))
        self.net, self.sprayed = np.array(list(product({0, nets > 0}, {0, spray > 0})), dtype=float).T
        self.c = np.where(self.net, nets, 1 - nets) * np.where(self.sprayed, spray, 1 - spray)
        self.born = eta * (h / h.sum())[:, None] * self.c
        self.shape = (9, len(ages), classes, len(self.c))
        self.start = self._at_rest(eir / 365)

    def _at_rest(self, E):
        u = np.zeros(self.shape)
        bites = E * self.biting

        def climb(level, exposure, gap, memory):
            for i, g in enumerate(self.g):
                level[i] = (exposure[i] / (1 + gap * exposure[i]) + g * level[i - 1]) / (g + 1 / memory)

        climb(u[6], bites, 7.2, 3650)
        force = self.b(u) * bites
        climb(u[7], force, 6.06, 10950)
        climb(u[8], force, 9.45, 3650)
        ill = self.phi(u) * force
        for i, j, k in np.ndindex(force.shape):
            rates = np.array(self.progress(np.eye(6), force[i, j, k], ill[i, j, k]))
            entering = self.r[i - 1, 0] * u[:6, i - 1, j, k] if i else np.eye(6)[0] * self.born[j, k]
            u[:6, i, j, k] = np.linalg.solve(self.g[i] * np.eye(6) - rates, entering)
        force, Iv = self.infecting(u, f0 * Q0), omega * E / (f0 * Q0)
        M = Iv * (force + mu0) * np.exp(mu0 * tau) / force
        Sv, PL = M * mu0 / (force + mu0), 2 * dPL * mu0 * M
        LL = dLL * (muPL + 1 / dPL) * PL
        B = gammaL * muLL / muEL - dEL / dLL + (gammaL - 1) * muLL * dEL
        x = -B / 2 + np.sqrt(B**2 / 4 + gammaL * betaL * muLL * dEL * M / (muEL * LL))
        self.K0 = gammaL * (1 + x) * LL / (x / (muLL * dEL) - 1 / (muLL * dLL) - 1)
        return np.r_[u.ravel(), Sv, M - Sv - Iv, Iv, x * LL, LL, PL, 0]

    def b(self, u):
        return 0.59 * (0.5 + 0.5 / (1 + (u[6] / 43.9) ** 2.16))

    def phi(self, u):
        ICM = self.inherited * u[7, self.mothers]
        return 0.792 * (0.00074 + (1 - 0.00074) / (1 + ((u[7] + ICM) / 18) ** 2.37))

    def q(self, u):
        return 0.161 + (1 - 0.161) / (1 + self.F * (u[8] / 1.58) ** 0.477)

    def infecting(self, u, alpha):
        cA = 0.0062 + (0.068 - 0.0062) * self.q(u) ** 1.82
        return (
            alpha * self.biting * (0.02176 * u[1] + 0.068 * u[2] + cA * u[3] + 0.0062 * u[4])
        ).sum() / omega

    def progress(self, people, force, ill):
        S, T, D, A, U, P = people
        Y = S + A + U
        C = ill * Y
        return [
            rU * U + rP * P - force * S,
            self.ft * C - rT * T,
            (1 - self.ft) * C - rD * D,
            force * (Y - A) - C + rD * D - rA * A,
            rA * A - (force + rU) * U,
            rT * T - rP * P,
        ]

    def feeding(self, t, within):
        """α, β and μ at t, in the round that is in force at the nearby time `within`."""
        if within < 0:
            return f0 * Q0, f0 * Q0, mu0
        net = self.net * 2 ** -((t - within // 1095 * 1095) / (2.64 * 365))
        spray = self.sprayed * 2 ** -((t - within // 365 * 365) / 182.5)
        rN, rS = 0.24 * self.net + (0.56 - 0.24) * net, 0.6 * spray
        indoors = (1 - rS) * (0.89 * (1 - rN - 0.41 * net) + 0.97 - 0.89)
        y, w = 0.03 + indoors, 0.03 + indoors * (1 - 0.86 * spray)
        W, Z = 1 - Q0 + Q0 * self.c @ w, Q0 * self.c @ (0.97 * rS + 0.89 * (1 - rS) * rN)
        tau2, p = 1 / f0 - tau1, np.exp(-mu0 * tau1)
        f = 1 / (tau1 / (1 - Z) + tau2)
        return f * Q0 * w / W, f * Q0 * y / W, f * (mu0 * tau2 - np.log(W * p / (1 - Z * p)))

    def split(self, y):
        return y[:-7].reshape(self.shape), y[-7:]

    def bites(self, t, within, mosquitoes):
        return self.feeding(t, within)[1] * mosquitoes[2] / omega

    def force(self, t, within):
        u, mosquitoes = self.split(self.past(t - dE))
        return self.b(u) * self.biting * self.bites(t - dE, within - dE, mosquitoes)

    def field(self, t, y, within):
        def infected(lag):
            alpha = self.feeding(t - lag, within - lag)[0]
            return self.infecting(self.split(self.past(t - lag))[0], alpha)

        (u, mosquitoes), force = self.split(y), self.force(t, within)
        bites, du = self.biting * self.bites(t, within, mosquitoes), np.empty(self.shape)
        du[:6] = self.progress(u[:6], force, self.phi(u) * force)
        du[6] = bites / (1 + 7.2 * bites) - u[6] / 3650
        du[7] = force / (1 + 6.06 * force) - u[7] / 10950
        du[8] = force / (1 + 9.45 * force) - u[8] / 3650
        du -= self.g * u
        du[:6, 1:] += self.r[:-1] * u[:6, :-1]
        du[6:, 1:] += self.g[1:] * u[6:, :-1]
        du[0, 0] += self.born
        # The last state is the integral of the mortality that control adds.
        (Sv, Ev, Iv, EL, LL, PL, killed), then = mosquitoes, self.past(t - tau)
        mu, crowding = self.feeding(t, within)[2], (EL + LL) / (self.K0 * self.season(t))
        N, V = infected(dG) * Sv, infected(dG + tau) * then[-7] * np.exp(then[-1] - killed - mu0 * tau)
        adults = [PL / (2 * dPL) - N - mu * Sv, N - V - mu * Ev, V - mu * Iv]
        larvae = [
            betaL * (Sv + Ev + Iv) - EL / dEL - muEL * (1 + crowding) * EL,
            EL / dEL - LL / dLL - muLL * (1 + gammaL * crowding) * LL,
            LL / dLL - PL / dPL - muPL * PL,
        ]
        return np.concatenate([du.ravel(), adults, larvae, [mu - mu0]])

    def past(self, t):
        if t <= 0 or not self.ends:
            return self.start
        return self.pieces[min(bisect_left(self.ends, t), len(self.ends) - 1)](t)

    def solve(self, end, rtol, atol, method="RK45", stops=()):
        """No stretch is longer than the shortest lag, and none has a jump or any of `stops` inside it."""
        every = 365 if self.sprayed.any() else 1095
        jumps = np.add.outer(np.arange(0, end, every), [0, tau, dE, dG, dG + tau]).ravel()
        stops = np.unique(np.r_[jumps[jumps < end], stops, end])
        self.ends, self.pieces, y = [], [], self.start
        for first, last in pairwise(stops):
            for span in pairwise(np.linspace(first, last, 1 + int(np.ceil((last - first) / tau)))):
                options = {"rtol": rtol, "atol": atol, "dense_output": True, "args": (np.mean(span),)}
                run = solve_ivp(self.field, span, y, method, **options)
                y = run.y[:, -1]
                self.ends.append(span[1])
                self.pieces.append(run.sol)
        return self

    def report(self, t):
        """Prevalence at ages 2 to 10, yearly cases under 5 and at all ages, and the yearly EIR."""
        u, mosquitoes = self.split(self.past(t))
        people, cases = u[:6].sum(axis=0), 365 * self.phi(u) * self.force(t, t) * (u[0] + u[3] + u[4])
        children, infants = (self.years >= 2) & (self.years < 10), self.years < 5
        return [
            (u[1] + u[2] + self.q(u) * u[3])[children].sum() / people[children].sum(),
            cases[infants].sum() / people[infants].sum(),
            cases.sum() / people.sum(),
            365 * (self.c * self.bites(t, t, mosquitoes)).sum(),
        ]
