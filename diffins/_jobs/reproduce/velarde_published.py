"""Figures from Velarde Morales: Tables 1 to 6 of the paper (March 2023), and the slides' results (April 2023)."""

COLUMNS = ("max_cvar", "max_var", "max_semivariance", "var_spread", "required_capital", "average_cost")

PUBLISHED: dict[tuple[str, str, str], tuple[float | None, ...]] = {
    ("logistic", "zero", "strike"): (0.27, 0.29, 0.24, 0.03, 0.65, 0.67),
    ("logistic", "zero", "lp"): (0.29, 0.29, 0.21, 0.01, 0.58, 0.67),
    ("logistic", "positive", "strike"): (0.27, 0.29, 0.24, 0.02, 0.91, 0.71),
    ("logistic", "positive", "lp"): (0.28, 0.28, 0.20, 0.01, 0.78, 0.71),
    ("logistic", "negative", "strike"): (0.27, 0.29, 0.25, 0.03, 0.25, 0.61),
    ("logistic", "negative", "lp"): (0.28, 0.28, 0.22, 0.01, 0.22, 0.61),
    ("logistic_cubic", "zero", "strike"): (0.50, 0.48, 0.19, 0.03, 0.63, 0.67),
    ("logistic_cubic", "zero", "lp"): (0.37, 0.35, 0.09, 0.02, 0.56, 0.67),
    ("logistic_cubic", "positive", "strike"): (0.50, 0.48, 0.13, 0.02, 0.90, 0.66),
    ("logistic_cubic", "positive", "lp"): (0.40, 0.36, 0.06, 0.01, 0.75, 0.66),
    ("logistic_cubic", "negative", "strike"): (0.51, 0.49, 0.21, 0.04, 0.31, 0.64),
    ("logistic_cubic", "negative", "lp"): (0.35, 0.34, 0.10, 0.02, 0.23, 0.64),
    ("linear", "zero", "strike"): (6.23, 6.35, 19.72, 0.87, 7.04, 6.11),
    ("linear", "zero", "lp"): (6.18, 5.98, 14.78, 0.21, 6.12, 6.08),
    ("linear", "positive", "strike"): (6.19, 6.28, 19.44, 0.77, 9.18, 6.45),
    ("linear", "positive", "lp"): (6.21, 5.94, 14.24, 0.19, 7.81, 6.41),
    ("linear", "negative", "strike"): (6.19, 6.30, 19.72, 0.85, 3.33, 5.56),
    ("linear", "negative", "lp"): (6.11, 5.98, 15.09, 0.22, 2.91, 5.53),
    ("quadratic", "zero", "strike"): (35.54, 27.43, 820.02, 2.25, 53.10, 40.94),
    ("quadratic", "zero", "lp"): (38.67, 30.61, 628.58, 2.41, 50.87, 38.31),
    ("quadratic", "positive", "strike"): (34.97, 27.15, 817.11, 1.73, 56.97, 41.51),
    ("quadratic", "positive", "lp"): (39.90, 32.20, 521.22, 1.50, 60.61, 37.17),
    # The slides give this case only in their appendix, which has fewer columns.
    ("quadratic", "negative", "strike"): (None, 27.52, None, 1.90, 25.20, 36.42),
    ("quadratic", "negative", "lp"): (None, 27.39, None, 1.84, 26.77, 36.67),
}
