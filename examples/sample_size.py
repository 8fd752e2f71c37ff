"""How many people must we ask to see that commute and satisfaction go together?"""

import numpy as np

import ctgpu

# What we expect: the shares of three ways to commute, and how satisfied each group is.
commute = np.array([0.2, 0.3, 0.5])
satisfaction = np.array([[0.5, 0.35, 0.15], [0.3, 0.4, 0.3], [0.3, 0.4, 0.3]])
sizes = [100, 200, 300, 400, 500, 600]

study = ctgpu.power(commute[:, None] * satisfaction, sizes, n_simulations=2000)

for test, estimate in study.items():
    print(test)
    for n, power, stderr in zip(sizes, estimate.power, estimate.stderr, strict=True):
        print(f"  n = {n}: power {power:.2f} ± {stderr:.2f}")
    enough = np.compress(estimate.power - 2 * estimate.stderr >= 0.8, sizes)
    print(f"  smallest n that safely reaches 80%: {enough[0] if len(enough) else 'none of these'}")
