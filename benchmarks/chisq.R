# Times a loop over chisq.test, or with 0 draws over fisher.test.
# Usage: Rscript chisq.R frame|tables FILE DRAWS ROWS_OR_PAIRS_FILE
arguments <- commandArgs(trailingOnly = TRUE)
draws <- as.integer(arguments[3])
test <- function(counts) {
  counts <- counts[rowSums(counts) > 0, colSums(counts) > 0]
  if (draws == 0) return(fisher.test(counts, conf.int = FALSE)$p.value)
  if (min(dim(as.matrix(counts))) < 2) return(NA)
  chisq.test(counts, simulate.p.value = TRUE, B = draws)$p.value
}
if (arguments[1] == "frame") {
  frame <- read.csv(arguments[2], colClasses = "factor", na.strings = "")
  pairs <- as.matrix(read.csv(arguments[4], header = FALSE)) + 1
  job <- function() apply(pairs, 1, function(p) test(table(frame[[p[1]]], frame[[p[2]]])))
} else {
  cells <- as.matrix(read.csv(arguments[2], header = FALSE))
  rows <- as.integer(arguments[4])
  job <- function() apply(cells, 1, function(x) test(matrix(x, rows, byrow = TRUE)))
}
cat(system.time(job())[["elapsed"]])
