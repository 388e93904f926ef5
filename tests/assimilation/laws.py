"""Linear Gaussian systems, and their exact answers by dense algebra."""

import numpy as np
import xarray as xr
from scipy.linalg import solve_discrete_lyapunov


class Ring:
    """Sites that pass a signal along, with noise that is shared between neighbours."""

    def __init__(self, sites=6):
        self.sites = sites
        self.step = 0.6 * np.eye(sites) + 0.3 * np.roll(np.eye(sites), 1, 0)
        apart = np.abs(np.arange(sites) - np.arange(sites)[:, None])
        self.noise = 0.3 * 0.7 ** np.minimum(apart, sites - apart)
        self.climate = solve_discrete_lyapunov(self.step, self.noise)

    def record(self, frames, seed=0):
        rng = np.random.default_rng(seed)
        states = rng.multivariate_normal(np.zeros(self.sites), self.noise, frames + 50)
        for n in range(1, len(states)):
            states[n] += self.step @ states[n - 1]
        coords = {"time": days(frames), "site": np.arange(self.sites)}
        return xr.DataArray(states[50:], coords, name="x", attrs={"units": "K"})

    def covariance(self, frames):
        """Of all values of some frames in a row."""
        later = [np.linalg.matrix_power(self.step, n) @ self.climate for n in range(frames)]
        span = range(frames)
        return np.block([[later[a - b] if a >= b else later[b - a].T for b in span] for a in span])


def days(count):
    return xr.date_range("2001-01-01", periods=count).values


def posterior(mean, covariance, operator, values, error):
    expected = operator @ covariance @ operator.T + np.diag(np.broadcast_to(error**2, len(values)))
    gain = covariance @ operator.T @ np.linalg.inv(expected)
    return mean + gain @ (values - operator @ mean), covariance - gain @ operator @ covariance


def given_the_seen(covariance, values, error=0.0):
    """Return the mean and covariance of all values, given those that are not NaN."""
    flat = np.ravel(values)
    seen = ~np.isnan(flat)
    return posterior(np.zeros(len(flat)), covariance, np.eye(len(flat))[seen], flat[seen], error)


def with_moments(mean, covariance, members, seed=0):
    """Return (member, value) whose sample mean and covariance are exactly these."""
    white = np.random.default_rng(seed).normal(size=(members, len(mean)))
    white = np.linalg.qr(white - white.mean(0))[0] * (members - 1) ** 0.5
    return mean + white @ np.linalg.cholesky(covariance).T


def smooth_fields(count, length=900.0, seed=0, rows=12, columns=16):
    """Independent fields of unit variance, correlated over some km, on (field, lat, lon)."""
    lat, lon = 30 + 2.0 * np.arange(rows), 230 + 2.5 * np.arange(columns)
    north, east = (x.ravel() * 111 for x in np.meshgrid(lat, lon * 0.75, indexing="ij"))
    apart = np.hypot(north - north[:, None], east - east[:, None]) / length * 3**0.5
    root = np.linalg.cholesky((1 + apart) * np.exp(-apart) + 1e-6 * np.eye(len(north)))
    values = np.random.default_rng(seed).normal(size=(count, len(north))) @ root.T
    coords = {"field": np.arange(count), "lat": lat, "lon": lon}
    return xr.DataArray(
        values.reshape(count, rows, columns), coords, name="t", attrs={"units": "K"}
    )


def weather(frames, seed=0):
    """Those fields, with a memory from day to day."""
    fields = smooth_fields(frames, seed=seed).rename(field="time").assign_coords(time=days(frames))
    for n in range(1, frames):
        fields.values[n] = 0.8 * fields.values[n - 1] + 0.6 * fields.values[n]
    return fields.copy(data=280 + fields.values)


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values))))
