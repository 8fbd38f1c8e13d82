# Writes regression.json: R's checks of a regression with interactions and an offset, on the table
# of answers.json. Run it from this folder: Rscript ask_r_regression.R
library(survival)
library(jsonlite)

table <- as.data.frame(fromJSON("answers.json")$table)
table$exposure <- log(table$fractions + table$counts)
table$clinic <- seq_len(nrow(table)) %% 40
control <- coxph.control(eps = 1e-12, toler.chol = 1e-13, iter.max = 50)
rows <- c(1, 2, 50, 101)

wald <- function(fit, pattern) {
  at <- grep(pattern, names(coef(fit)))
  drop(coef(fit)[at] %*% solve(vcov(fit)[at, at], coef(fit)[at]))
}

# A few rows, and a sum of squares that depends on all of them.
sample_of <- function(values) {
  values <- unname(as.matrix(values))
  rbind(values[rows, , drop = FALSE], colSums(values^2))
}

# cox.zph is never robust. This builds the robust score test of each term times 1 - Kaplan-Meier
# from the score residuals of the rows, split at every time.
robust_zph <- function(fit, data, case) {
  x <- model.matrix(fit)
  data$row <- seq_len(nrow(data))
  data$start <- if (case$entry) data$entry else 0
  data$group <- if (case$errors == "clusters") data$clinic else data$row
  data$stratum <- if (case$strata) data$site else "all"
  curve <- survfit(Surv(start, time, event) ~ 1, data)
  long <- survSplit(Surv(start, time, event) ~ ., data, cut = unique(data$time))
  u <- 1 - c(1, curve$surv)[findInterval(long$time, curve$time, left.open = TRUE) + 1]
  z <- cbind(x[long$row, ], x[long$row, ] * u)
  null <- coxph(
    Surv(start, time, event) ~ z + offset(exposure) + strata(stratum), long, weights = weight,
    ties = case$ties, init = c(coef(fit), 0 * coef(fit)), iter.max = 0, robust = FALSE
  )
  scores <- rowsum(residuals(null, "score") * long$weight, long$group)
  information <- solve(null$var)
  own <- seq_len(ncol(x))
  efficient <- scores[, -own] - scores[, own] %*% solve(information[own, own], information[own, -own])
  sapply(c(unname(fit$assign), list(own)), function(at) {
    score <- colSums(efficient)[at]
    drop(score %*% solve(crossprod(efficient[, at, drop = FALSE]), score))
  })
}

ask <- function(case) {
  data <- cbind(table, event = table$cause > 0)
  data$weight <- if (case$weights == "none") 1 else as.numeric(data[[case$weights]])
  formula <- as.formula(paste(
    if (case$entry) "Surv(entry, time, event)" else "Surv(time, event)",
    "~ age + arm + marker + age:arm + age:marker + offset(exposure)",
    if (case$strata) "+ strata(site)"
  ))
  fit <- switch(case$errors,
    model = coxph(formula, data, weight, ties = case$ties, control = control, robust = FALSE, x = TRUE),
    rows = coxph(formula, data, weight, ties = case$ties, control = control, cluster = seq_along(age), x = TRUE),
    clusters = coxph(formula, data, weight, ties = case$ties, control = control, cluster = clinic, x = TRUE)
  )
  kinds <- c("martingale", "deviance", "schoenfeld", "scaledsch", "dfbeta")
  c(as.list(case), list(
    coef = unname(coef(fit)), covariance = unname(vcov(fit)),
    log_likelihood = fit$loglik[2], aic = AIC(fit),
    wald = sapply(c("age", "arm", "marker", ":arm", ":marker", "."), wald, fit = fit, USE.NAMES = FALSE),
    zph = if (case$errors == "model") unname(cox.zph(fit)$table[, "chisq"]) else robust_zph(fit, data, case),
    residuals = sapply(kinds, function(kind) sample_of(residuals(fit, kind)), simplify = FALSE)
  ))
}

both <- c(FALSE, TRUE)
cases <- expand.grid(
  ties = c("efron", "breslow"), strata = both, weights = c("none", "counts", "fractions"),
  entry = both, stringsAsFactors = FALSE
)
# Each kind of error meets each level of every other factor.
cases$errors <- c("model", "rows", "clusters")[seq_len(nrow(cases)) %% 3 + 1]
answers <- lapply(split(cases, seq_len(nrow(cases))), ask)

by_stratum <- coxph(Surv(time, cause > 0) ~ age + arm + age:strata(site) + strata(site), table, control = control)
two_categories <- coxph(Surv(time, cause > 0) ~ arm * site, table, control = control)
others <- lapply(list(by_stratum = by_stratum, two_categories = two_categories), function(fit) {
  list(coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))))
})

json <- function(value) toJSON(value, digits = I(10), auto_unbox = TRUE)
writeLines(c(
  paste0('{"rows": ', json(rows - 1), ', "others": ', json(others), ', "cases": ['),
  paste(sapply(answers, json), collapse = ",\n"), "]}"
), "regression.json")
