library(splines)

# A cohort that is followed for six cycles, by couple and by cycle. On the latter, glm() fits the same model.
cohort <- local({
  set.seed(28)
  n <- 500
  d <- data.frame(
    id = seq_len(n), age = round(runif(n, 20, 42), 1), smoker = runif(n) < 0.3, parity = sample(0:2, n, TRUE),
    coffee = factor(sample(c("none", "some", "much"), n, TRUE), c("none", "some", "much")),
    site = sample(c("west", "east"), n, TRUE), clinic = sample(25, n, TRUE), w = runif(n, 0.5, 2)
  )
  wait <- rgeom(n, plogis(-1 - 0.5 * d$smoker - 0.04 * (d$age - 30) + rnorm(25, sd = 0.5)[d$clinic])) + 1
  transform(d, cycles = pmin(wait, 6), pregnant = as.integer(wait <= 6))
})

cohort_by_cycle <- local({
  d <- cohort[rep(cohort$id, cohort$cycles), ]
  d$cycle <- sequence(cohort$cycles)
  d$y <- as.integer(d$pregnant & d$cycle == d$cycles)
  d
})

logistic_fit <- function(right, data = cohort, ...) {
  formula <- update(right, Surv(cycles, pregnant) ~ .)
  environment(formula) <- environment(right)
  fecund(formula, data, link = "logit", baseline = "constant", ...)
}

logistic_glm <- function(right) {
  formula <- update(right, y ~ .)
  environment(formula) <- environment(right)
  glm(formula, binomial, cohort_by_cycle, control = list(epsilon = 1e-12))
}
