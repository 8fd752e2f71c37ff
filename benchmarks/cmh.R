# Time coin's cmh_test over pairs of columns, within the strata of the last column.
suppressMessages(library(coin))
arguments <- commandArgs(trailingOnly = TRUE)
frame <- read.csv(arguments[1], colClasses = "factor")
pairs <- as.matrix(read.csv(arguments[3], header = FALSE)) + 1
draws <- approximate(nresample = as.integer(arguments[2]))
z <- frame[[ncol(frame)]]
cat(system.time(for (i in seq_len(nrow(pairs))) {
  pvalue(cmh_test(table(frame[[pairs[i, 1]]], frame[[pairs[i, 2]]], z), distribution = draws))
})[["elapsed"]])
