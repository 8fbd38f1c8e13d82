# Writes r_scores.json: a table with heavy ties, and the scores that R's survival package gives it.
# Run it from this folder with `Rscript r_scores.R`.
library(survival)
set.seed(1)
n <- 90
risk <- round(rnorm(n), 1)
end <- ceiling(rexp(n, 0.2 * exp(risk)))
leaves <- sample(2:12, n, TRUE)
d <- data.frame(risk, time = pmin(end, leaves), event = as.integer(end <= leaves),
                stratum = sample(2, n, TRUE), weight = round(runif(n, 0.3, 3), 1))
d$entry <- floor(runif(n) * d$time * (runif(n) < 0.5))

cases <- expand.grid(late = c(FALSE, TRUE), stratified = c(FALSE, TRUE), weighted = c(FALSE, TRUE))
for (i in seq_len(nrow(cases))) {
  d$w <- if (cases$weighted[i]) d$weight else 1
  y <- if (cases$late[i]) "Surv(entry, time, event) ~" else "Surv(time, event) ~"
  f <- as.formula(paste(y, "risk", if (cases$stratified[i]) "+ strata(stratum)"))
  C <- function(...) concordance(f, d, weights = w, reverse = TRUE, ...)$concordance
  cases$harrell[i] <- C()
  cases$uno[i] <- if (cases$late[i]) NA else C(timewt = "n/G2", ymax = 6)
  for (ties in c("breslow", "efron"))
    cases[i, ties] <- coxph(f, d, weights = w, ties = ties, init = 1, iter.max = 0)$loglik[1]
}

at <- function(t) {
  # Censoring those who outlast t just after it leaves each row's weight as it was at t.
  w <- rttright(Surv(pmin(time, t + 0.5), event | time > t) ~ 1, d)
  w <- w / sum(w)
  case <- d$event & d$time <= t
  p <- 1 - exp(-0.1 * t * exp(1.5 * d$risk))
  pairs <- outer(w * case, w * !case)
  x <- log(-log(1 - p))
  fit <- glm(case ~ x, quasibinomial("cloglog"), weights = w, epsilon = 1e-14, maxit = 200)
  data.frame(time = t, brier = sum(w * (case - p)^2),
             auc = sum(pairs * (outer(p, p, ">") + outer(p, p, "==") / 2)) / sum(pairs),
             slope = coef(fit)[[2]],
             ratio = (1 - summary(survfit(Surv(time, event) ~ 1, d), times = t)$surv) / mean(p))
}
d$w <- NULL
answers <- list(survival = as.character(packageVersion("survival")), table = as.list(d),
                cases = cases, horizons = as.list(do.call(rbind, lapply(c(1, 3, 6), at))))
jsonlite::write_json(answers, "r_scores.json", digits = 12, auto_unbox = TRUE)
