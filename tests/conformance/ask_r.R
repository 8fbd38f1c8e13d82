# Simulates a table, and writes it to answers.json with what R's survival package makes of it.
# Run it from this folder: Rscript ask_r.R
library(survival)
library(jsonlite)

set.seed(1)
n <- 240
table <- data.frame(
  age = round(rnorm(n, 60, 10), 1),
  # Skewed, with one value that any fence would pull in.
  marker = c(400, round(rlnorm(n - 1), 2)),
  arm = sample(c("a", "b", "c"), n, replace = TRUE),
  site = sample(c("north", "south", "west"), n, replace = TRUE),
  counts = sample(1:4, n, replace = TRUE),
  fractions = round(runif(n, 0.2, 3), 2)
)
risk <- exp(0.04 * (table$age - 60) + 0.5 * (table$arm == "b") + 0.4 * (table$site == "west"))
waits <- cbind(runif(n, 0, 30), rexp(n, risk / 12), rexp(n, 1 / (20 * sqrt(risk))))
table$cause <- max.col(-waits, "first") - 1
# Times are heavily tied. Those of the second cause fall between those of the first, because only
# then is a curve for both the product of R's curves for each.
table$time <- ceiling(apply(waits, 1, min)) - 0.5 * (table$cause == 2)
table$entry <- floor(runif(n) * table$time) * rbinom(n, 1, 0.5)

# Rows that do not overlap are strung together as one subject's spells.
table$subject <- 0
ends <- numeric(0)
for (row in order(table$entry)) {
  subject <- c(which(ends <= table$entry[row]), length(ends) + 1)[1]
  table$subject[row] <- subject
  ends[subject] <- table$time[row]
}

new <- data.frame(
  age = c(50, 61, 72), marker = c(0.5, 1, 3), arm = c("a", "b", "c"),
  site = c("north", "south", "west")
)
times <- c(1, 3, 6, 9)

ask <- function(case, event) {
  data <- cbind(table, event = event)
  data$weight <- if (case$weights == "none") 1 else as.numeric(data[[case$weights]])
  formula <- as.formula(paste(
    if (case$entry) "Surv(entry, time, event)" else "Surv(time, event)", "~ age + marker + arm",
    if (case$strata) "+ strata(site)", if (case$subjects) "+ cluster(subject)"
  ))
  fit <- coxph(
    formula, data, weights = weight, ties = case$ties, model = TRUE,
    control = coxph.control(eps = 1e-12, toler.chol = 1e-13, iter.max = 50)
  )
  curves <- lapply(seq_len(nrow(new)), function(row) {
    summary(survfit(fit, new[row, ], stype = 1, conf.type = "log-log"), times, extend = TRUE)
  })
  each <- function(name) t(sapply(curves, function(curve) curve[[name]]))
  list(
    coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))),
    survival = each("surv"), lower = each("lower"), upper = each("upper"),
    concordance = unname(fit$concordance["concordance"]),
    zph = unname(cox.zph(fit)$table[, "chisq"])
  )
}

both <- c(FALSE, TRUE)
cases <- expand.grid(
  ties = c("efron", "breslow"), strata = both, weights = c("none", "counts", "fractions"),
  entry = both, causes = 1:2, subjects = both, stringsAsFactors = FALSE
)
cases <- cases[!cases$subjects | (cases$entry & cases$causes == 1), ]
answers <- lapply(split(cases, seq_len(nrow(cases))), function(case) {
  events <- if (case$causes == 1) list(table$cause > 0) else lapply(1:2, `==`, table$cause)
  c(as.list(case), list(fits = lapply(events, ask, case = case)))
})

json <- function(value, ...) toJSON(value, digits = I(10), auto_unbox = TRUE, ...)
writeLines(c(
  paste0('{"survival": ', json(as.character(packageVersion("survival"))), ","),
  paste0('"table": ', json(table, dataframe = "columns"), ","),
  paste0('"new": ', json(new, dataframe = "columns"), ","),
  paste0('"times": ', json(times), ', "cases": ['),
  paste(sapply(answers, json), collapse = ",\n"), "]}"
), "answers.json")
