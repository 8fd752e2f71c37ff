# Prints the figures of test_analyses.py. Its argument is `two_by_two()` of samples.py, as CSV.
suppressMessages(library(survey))
frame <- read.csv(commandArgs(trailingOnly = TRUE))
show <- function(name, figures) cat(name, format(unname(figures), digits = 10), "\n")
f_test <- function(test) c(test$statistic, test$parameter, test$p.value)

# The t test that the mean product of two columns' residuals is 0.
product_test <- function(design, x, y, given) {
  residuals <- lapply(c(x, y), function(name) {
    resid(svyglm(reformulate(given, name), design), "response")
  })
  design$variables$product <- residuals[[1]] * residuals[[2]]
  mean <- svymean(~product, design)
  2 * pt(-abs(coef(mean) / SE(mean)), degf(design))
}

for (clusters in c(~psu, ~1)) {
  design <- svydesign(clusters, strata = ~region, weights = ~w, nest = TRUE, data = frame)
  show("given", product_test(design, "x", "y", "factor(y0)"))
  show("trend", product_test(design, "y0", "y1", "1"))
  show("trend given", product_test(design, "y0", "y1", "factor(x)"))
  show("subset", f_test(svychisq(~x + y0, subset(design, chosen == "True"))))
  show("share", attr(svyciprop(~I(y == 0), subset(design, x == 1)), "ci"))
  cells <- svytotal(~interaction(y, x, y0), design)
  names(cells) <- paste0(c("a", "b", "c", "d"), rep(0:2, each = 4))
  dimnames(attr(cells, "var")) <- list(names(cells), names(cells))
  interval <- function(text) {
    for (cell in c("a", "b", "c", "d")) {
      text <- gsub(toupper(cell), sprintf("(%s)", paste0(cell, 0:2, collapse = "+")), text)
    }
    effect <- svycontrast(cells, str2lang(text))
    c(coef(effect), confint(effect, df = degf(design)))
  }
  over_strata <- function(term) paste(sapply(0:2, gsub, pattern = "#", x = term), collapse = "+")
  show("odds ratio", exp(interval("log(A * D / (B * C))")))
  show("risk ratio", exp(interval("log(A / (A + B) / (C / (C + D)))")))
  show("risk difference", interval("A / (A + B) - C / (C + D)"))
  size <- "/ (a# + b# + c# + d#)"
  sums <- sapply(paste(c("a# * d#", "b# * c#", "(a# * d# - b# * c#)", "(a# + b#) * (c# + d#)"), size), over_strata)
  show("common odds ratio", exp(interval(sprintf("log((%s) / (%s))", sums[1], sums[2]))))
  risks <- sapply(paste(c("a# * (c# + d#)", "c# * (a# + b#)"), size), over_strata)
  show("common risk ratio", exp(interval(sprintf("log((%s) / (%s))", risks[1], risks[2]))))
  show("row share", attr(svyciprop(~I(x == 1), subset(design, y == 0)), "ci"))
  show("overall share", attr(svyciprop(~I(y == 0), design), "ci"))
  for (group in 0:1) {
    own <- update(subset(design, x == group), size = 10 * y0 + 3 * y1 + psu / 2)
    quartiles <- unlist(svyquantile(~size, own, c(0.5, 0.25, 0.75), ci = FALSE))
    show("summary", c(coef(svymean(~size, own)), sqrt(coef(svyvar(~size, own))), quartiles))
  }
  show("common difference", interval(sprintf("(%s) / (%s)", sums[3], sums[4])))
}
options(survey.lonely.psu = "adjust")
design <- svydesign(~psu, strata = ~lonely, weights = ~w, nest = TRUE, data = frame)
show("centre", f_test(svychisq(~x + y0, design)))
show("centre share", attr(svyciprop(~I(y0 == 0), subset(design, x == 1)), "ci"))
