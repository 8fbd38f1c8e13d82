# Writes survreg.json: the medians of R's survreg on three real tables.
# Run it from this folder, after `python -m tests.conformance.test_r_survreg` has written them as
# CSV files: Rscript ask_r_survreg.R
library(survival)
library(jsonlite)

ask <- function(name) {
  data <- read.csv(paste0(name, ".csv"))
  y <- Surv(ifelse(data$left == 0, NA, data$left), data$right, type = "interval2")
  x <- data[setdiff(names(data), c("left", "right"))]
  rows <- unique(round(seq(1, nrow(data), length.out = 12)))
  medians <- sapply(c("weibull", "lognormal", "loglogistic"), function(dist) {
    fit <- survreg(y ~ ., x, dist = dist)
    unname(predict(fit, x[rows, , drop = FALSE], type = "quantile", p = 0.5))
  }, simplify = FALSE)
  list(rows = rows - 1, medians = medians)
}

names <- c("pbc", "bcdeter", "diabetes")
write_json(sapply(names, ask, simplify = FALSE), "survreg.json", digits = 6)
