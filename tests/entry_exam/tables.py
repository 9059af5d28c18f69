"""Tables of Carvalho and Magnac (2010) that only the tests and benchmarks use."""

import numpy as np

TWO_CHOICE_THRESHOLDS = {
    "Barbalha": (202.4889, 264.6613),
    "Sobral": (186.2268, 218.9603),
    "Fortaleza": (186.8603, 219.6025),
}
"""Table 9: the paper's thresholds under two choices. They do not clear the seats."""

TABLE_7B_GRADE_COVARIATES = "age_16 + age_21 + age_25 + private_school + prep_course + repetitions"
TABLE_7B_EFFORT_COVARIATES = TABLE_7B_GRADE_COVARIATES + " + mother_education + father_education"


def table_7b():
    """The grade equations with covariates, talent first. The paper has no tastes to match them."""
    return {
        "grade_intercept": np.array([37.0, 222.0]),
        "grade_coef": np.array(
            [
                [1.95, 1.80, -2.52, -0.691, 3.30, 0.938, -0.138],
                [2.91, 8.06, -3.03, -33.3, 5.72, 9.00, 4.38],
            ]
        ),
        "grade_sd": np.array([5.74, 33.5]),
        "effort_intercept": 2.76,
        "effort_coef": np.array(
            [1.64, 0.184, -0.00441, -0.797, 0.0609, 0.0293, 0.351, 0.0254, 0.0516]
        ),
        "stage_1_return": 8.85,
        "stage_2_return": 5.91,
    }
