"""Tune settings with Optuna, then test the winner on later periods: python scripts/tune_with_optuna.py [TRIALS]

Hydra's Optuna plugin needs an Optuna older than 3, so this calls the Python API. The search sees only the earlier
periods, since the best score of many trials is no longer a held-out figure.
"""

import sys
from typing import Any

import optuna

import diffins

DATA = diffins.Data(features=("rain_*", "heat_*"), exposure="hectares")


def settings(pooling: float, anchor: float) -> dict[str, Any]:
    return {"data": DATA, "contract": {"pooling": pooling}, "predictor": {"anchor": anchor}, "optimizer": {"steps": 40}}


def main(trials: int) -> None:
    table = diffins.synthetic_portfolio(zones=30, periods=60)
    earlier = table[table["period"] <= 30]

    def risk(trial: optuna.Trial) -> float:
        chosen = settings(
            trial.suggest_float("pooling", 0.01, 10, log=True),
            trial.suggest_float("anchor", 0.1, 10, log=True),
        )
        return diffins.compare(earlier, compare={"methods": "joint"}, **chosen)["mean_cvar"].iloc[-1]

    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0))
    study.optimize(risk, n_trials=trials)
    # A forward split scores the later half alone, which the search never saw.
    test = diffins.train(table, evaluate={"split": "forward"}, **settings(**study.best_params))
    print(f"Best settings: {study.best_params}")
    print(f"On later periods, mean CVaR falls by {test.metrics['held_out']['risk_reduction']:.1%}.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 20)
