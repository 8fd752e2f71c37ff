# Print the seconds that a loop over svychisq takes. Arguments: a frame, its pairs from 0, and the
# column of clusters or else 1.
suppressMessages(library(survey))
arguments <- commandArgs(trailingOnly = TRUE)
frame <- read.csv(arguments[1], stringsAsFactors = TRUE)
pairs <- as.matrix(read.csv(arguments[2], header = FALSE)) + 1
design <- svydesign(ids = reformulate(arguments[3]), weights = ~weight, data = frame)
cat(system.time(
  for (i in seq_len(nrow(pairs))) svychisq(reformulate(names(frame)[pairs[i, ]]), design)
)[["elapsed"]])
