"""Screen the simulated survey with polars, then look into its strongest pair."""

from pathlib import Path

import polars as pl

import ctgpu

survey = pl.read_csv(Path(__file__).with_name("survey.csv"))
print(ctgpu.inspect_columns(survey))

result = survey.ctgpu.screen(tests="usp")
found = result.filter("significant").select("x", "y", "cramers_v_corrected", "pvalue_adjusted")
print(found)

print(survey.ctgpu.test(found["x"][0], found["y"][0]))
