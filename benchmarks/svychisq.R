# Print the seconds that a loop over pairs takes. Arguments: a frame, its pairs from 0, the column of
# clusters or else 1, and perhaps a column to control for. That calls for svyglm in place of svychisq.
suppressMessages(library(survey))
arguments <- commandArgs(trailingOnly = TRUE)
frame <- read.csv(arguments[1], stringsAsFactors = TRUE)
pairs <- as.matrix(read.csv(arguments[2], header = FALSE)) + 1
design <- svydesign(ids = reformulate(arguments[3]), weights = ~weight, data = frame)
test <- function(x, y) {
  if (length(arguments) < 4) return(svychisq(reformulate(c(x, y)), design))
  terms <- sprintf("factor(%s)", c(arguments[4], y))
  regTermTest(svyglm(reformulate(terms, x), design, family = quasibinomial), terms[2])
}
cat(system.time(
  for (i in seq_len(nrow(pairs))) test(names(frame)[pairs[i, 1]], names(frame)[pairs[i, 2]])
)[["elapsed"]])
