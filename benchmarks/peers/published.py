"""Figures of other methods on the multitask suites."""

# The best mean of any method in Table 1 of Li et al. (2024), and in Table II of Liu et al.
# fmt: off
BEST = {
    "cec17-mtso": [
        (4.7968e-12, 7e-9), (8.55e-9, 1.91e-14), (20.2, 3410), (54, 1.9e-13), (1.36e-7, 64.7),
        (3.82e-7, 1.59e-4), (42.2, 5.31e-7), (5.25e-9, 0.963), (101, 1990),
    ],
    "wcci20-mtso": [
        (602.65, 602.44), (700, 700), (1.9473e5, 2.0663e5), (1300.4, 1300.3), (1511.1, 1515.1),
        (6.8931e5, 4.3971e5), (2405.4, 2528.5), (520.02, 520.02), (7963.9, 1621.3), (10915, 1.1685e6),
    ],
}
# fmt: on

# On cec17-mtmo, the better mean IGD of DDMTOLab 1.0.10's MTDE-MKTA and MTEA-DCK.
# fmt: off
BEST_IGD = [
    0.0042, 0.0044, 0.0039, 0.0042, 0.0041, 0.0041, 0.0039, 0.0040, 0.0145,
    212, 0.0041, 0.0173, 45.1, 0.0040, 12.5, 0.0040, 0.0519, 20.3,
]
# fmt: on
