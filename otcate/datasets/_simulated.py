"""Simulated data in which each row's counterfactual and effect are known."""

from typing import Any

import numpy as np
from scipy.linalg import sqrtm
from scipy.special import expit
from sklearn.utils import Bunch

from otcate._utils._messages import check_integer, import_pandas, make_rng
from otcate._utils._types import Seed

# Birth weight (g) and weight gain (lb) of non-smokers, then of smokers. The figures
# for the gain are those that give the published ones once it is kept within 0 to 98.
_MEANS = np.array([[3292.174, 30.283], [3102.590, 30.208]])
_COVARIANCES = np.array(
    [[[340992.0, 1487.4], [1487.4, 227.80]], [[354119.7, 2316.8], [2316.8, 323.11]]]
)
_SMOKER_SHARE = 273_685 / (273_685 + 2_959_847)


def make_gaussian_sem(
    n_samples: int = 1000, *, r: float = 0.4, random_state: Seed = None
) -> Bunch:
    """Simulate the Gaussian structural model of the paper's appendix.

    Half of the rows are treated, at random. Without the treatment the mediators
    ``x1`` and ``x2`` are standard normal with correlation `r`; it turns them into
    ``2 + 1.2 x1`` and ``0.8 x2``. The exogenous ``xc`` and the noise are standard
    normal, and ``y = 2 + treatment + x1 - x2 + xc + noise``.

    The average effect is 3. At a control's mediators the effect is
    ``3 + 0.2 x1 + 0.2 x2``, of which 1 is direct; given ``x1`` alone it is
    ``3 + 0.2 (1 + r) x1``.

    Parameters
    ----------
    n_samples : int, default=1000
        The number of rows.
    r : float, default=0.4
        The correlation of the two mediators within each group, from -1 to 1.
    random_state : int, Generator, RandomState or None, default=None
        Seeds the simulation.

    Returns
    -------
    sem : Bunch
        data : DataFrame of shape (n_samples, 4)
            The columns ``x1``, ``x2``, ``xc`` and ``treatment`` (0 or 1).
        target : Series of shape (n_samples,)
            The outcome.
        counterfactual : DataFrame of shape (n_samples, 4)
            Each row as it would be in the other group.
        effect, direct, indirect : ndarray of shape (n_samples,)
            Each row's true effect, treated minus control, and its two parts.
        DESCR : str
            A short description.

    Examples
    --------
    >>> from otcate.datasets import make_gaussian_sem
    >>> sem = make_gaussian_sem(10_000, random_state=0)
    >>> list(sem.data)
    ['x1', 'x2', 'xc', 'treatment']
    >>> print(sem.effect.mean().round(1))
    3.0
    """
    pd = import_pandas("make_gaussian_sem")
    check_integer("n_samples", n_samples, 1)
    if not -1 <= r <= 1:
        raise ValueError(f"`r` is a correlation, from -1 to 1; got {r!r}.")
    rng = make_rng(random_state)
    treatment = rng.integers(2, size=n_samples)
    x1, residual, xc, noise = rng.standard_normal((4, n_samples))
    x2 = r * x1 + np.sqrt(1 - r**2) * residual

    def rows_in(group: np.ndarray) -> Any:
        moved = {"x1": x1 + group * (2 + 0.2 * x1), "x2": x2 - group * 0.2 * x2}
        return pd.DataFrame({**moved, "xc": xc, "treatment": group})

    data = rows_in(treatment)
    indirect = 2 + 0.2 * x1 + 0.2 * x2
    return Bunch(
        data=data,
        target=(2 + treatment + data["x1"] - data["x2"] + xc + noise).rename("y"),
        counterfactual=rows_in(1 - treatment),
        effect=1 + indirect,
        direct=np.ones(n_samples),
        indirect=indirect,
        DESCR=(
            "Simulated from the Gaussian structural model in the appendix of "
            f"arXiv:2301.07755, with r={r}. The treatment moves the mediators x1 and "
            "x2, and not xc. The average effect is 3, of which 1 is direct."
        ),
    )


def make_births(n_samples: int = 100_000, *, random_state: Seed = None) -> Bunch:
    """Simulate births that resemble the paper's. No row is a real birth.

    Birth weight and weight gain are Gaussian in each group, rounded, and kept within
    the ranges of the natality file. Smoking is assigned at random. It moves them by
    the Gaussian optimal map on standardised columns, and it changes the probability
    of a cesarean both through them and directly.

    Parameters
    ----------
    n_samples : int, default=100_000
        The number of simulated births. The paper has 3,381,298 real ones.
    random_state : int, Generator, RandomState or None, default=None
        Seeds the simulation.

    Returns
    -------
    births : Bunch
        data : DataFrame of shape (n_samples, 3)
            ``birth_weight`` (g), ``weight_gain`` (lb) and ``smoker`` (0 or 1).
        target : Series of shape (n_samples,)
            ``cesarean`` (0 or 1).
        counterfactual : DataFrame of shape (n_samples, 3)
            Each row as it would be in the other group.
        effect, direct, indirect : ndarray of shape (n_samples,)
            The true effect of smoking on each row's probability of a cesarean, and
            its two parts.
        frame : DataFrame of shape (n_samples, 6)
            `data` and `target` with the paper's other two treatments, ``black`` and
            ``girl``: the columns of :func:`load_natality`.
        DESCR : str
            A short description.

    Notes
    -----
    Published for US births in 2013, and matched here: the means and covariances of
    non-smokers and smokers; the shares of smokers (8.5%), Black mothers (11.9%),
    girls (48.8%) and cesareans (34.3%); and the gaps between cesareans and other
    births (-68 g, +1.1 lb).

    Read roughly off the paper's tables: the gaps for Black mothers (-140 g, -1.3 lb,
    +4.5 points of risk at equal mediators) and for girls (-115 g, -0.8 lb, -2 points).

    Invented: the Gaussian shape, the U-shaped risk, the direct effect of smoking and
    every counterfactual. ``black`` and ``girl`` are drawn last, given the mediators
    and the outcome, so they serve as treatments with no known truth, and not as
    exogenous columns.

    Examples
    --------
    >>> from otcate.datasets import make_births
    >>> simulated = make_births(random_state=0)
    >>> simulated.data.groupby("smoker")["birth_weight"].mean().round(-2).tolist()
    [3300.0, 3100.0]
    """
    pd = import_pandas("make_births")
    check_integer("n_samples", n_samples, 1)
    rng = make_rng(random_state)
    smoker = rng.random(n_samples) < _SMOKER_SHARE
    control, treated = _draw_mediators(n_samples, rng)

    risk_control = _risk(control, smoker=0)
    direct = _risk(control, smoker=1) - risk_control
    effect = _risk(treated, smoker=1) - risk_control
    cesarean = rng.random(n_samples) < risk_control + smoker * effect

    def rows_in(group: np.ndarray) -> Any:
        weight, gain = np.where(group, treated, control).astype(np.int64)
        columns = {"birth_weight": weight, "weight_gain": gain}
        return pd.DataFrame({**columns, "smoker": group.astype(np.int8)}, copy=False)

    data = rows_in(smoker)
    frame = data.copy(deep=False)

    def draw_label(
        base: float, per_kg: float, per_lb: float, outcome: float
    ) -> np.ndarray:
        log_odds = base + per_kg / 1000 * data["birth_weight"].to_numpy()
        log_odds += per_lb * data["weight_gain"].to_numpy()
        log_odds += outcome * cesarean
        return (rng.random(n_samples) < expit(log_odds)).astype(np.int8)

    frame.insert(2, "black", draw_label(-0.7465, -0.381, -0.00346, 0.2))
    frame["girl"] = draw_label(1.123, -0.3365, -0.00123, -0.09)
    frame["cesarean"] = cesarean.astype(np.int8)
    return Bunch(
        data=data,
        target=frame["cesarean"],
        counterfactual=rows_in(~smoker),
        effect=effect,
        direct=direct,
        indirect=effect - direct,
        frame=frame,
        DESCR=(
            "Simulated births: no row is real. The moments and group shares are those "
            "published with arXiv:2301.07755 for US births in 2013. The risk of a "
            "cesarean and the counterfactuals are invented, and say nothing of smoking."
        ),
    )


def _draw_mediators(n_samples: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Every birth as a non-smoker's and as a smoker's, each of shape (2, n_samples)."""
    scale = np.sqrt(np.diag(_COVARIANCES.mean(axis=0)))[:, None]
    control, treated = _COVARIANCES / (scale * scale.T)
    root = sqrtm(control)
    # The second loading is A @ root, where A is the Gaussian optimal map.
    loadings = root, np.linalg.solve(root, sqrtm(root @ treated @ root))
    noise = rng.standard_normal((2, n_samples))
    worlds = []
    for mean, loading in zip(_MEANS, loadings, strict=True):
        values = (scale * loading) @ noise
        values += mean[:, None]
        values.round(out=values).clip([[227], [0]], [[8165], [98]], out=values)
        worlds.append(values.astype(np.int16))
    return worlds


def _risk(mediators: np.ndarray, smoker: int) -> np.ndarray:
    """The simulated probability of a cesarean, which is lowest near 3.5 kg."""
    kg, gain = mediators[0] / 1000, mediators[1]
    log_odds = np.hypot(kg - 3.506, 0.5) - 1.4166 + 0.0067 * (gain - 30)
    return expit(log_odds + smoker * 0.12 * (kg - 3.2))
