# Makes survey_reference.json, and the simulated survey in survey_reference.csv, for test_weights.py.
# Run it in this directory: Rscript survey_reference.R. It needs the packages survey, sandwich and jsonlite.
library(survey)
library(sandwich)
set.seed(7)

n <- 240
couples <- data.frame(couple = 1:n, psu = rep(1:30, each = 8))
couples$stratum <- (couples$psu - 1) %/% 5 + 1
couples$lonely <- ifelse(couples$psu == 30, 7, couples$stratum)
couples$smoker <- rbinom(n, 1, 0.4)
couples$age <- round(rnorm(n), 2)
couples$weight <- round(exp(rnorm(n, 0.4 * couples$smoker, 0.5)), 2)
couples$chosen <- as.integer(runif(n) < 0.7 & !(couples$psu %in% c(3, 11, 12)))
hazard <- plogis(-1 - 0.5 * couples$smoker - 0.2 * couples$age + rnorm(30, 0, 0.4)[couples$psu])
time <- rgeom(n, hazard) + 1
rows <- couples[rep(1:n, pmin(time, 4)), ]
rows$cycle <- sequence(pmin(time, 4))
rows$pregnant <- as.integer(rows$cycle == time[rows$couple])
rows$varying <- round(rows$weight * (1 + 0.2 * rows$smoker)^rows$cycle, 2)
write.csv(rows, "survey_reference.csv", row.names = FALSE, quote = FALSE)

options(survey.lonely.psu = "adjust")
design <- function(...) svydesign(..., data = rows)
designs <- list(
  weights = design(~couple, weights = ~weight),
  strata = design(~couple, strata = ~stratum, weights = ~weight),
  clusters = design(~psu, strata = ~stratum, weights = ~weight),
  subset = subset(design(~psu, strata = ~stratum, weights = ~weight), chosen == 1),
  lonely = design(~psu, strata = ~lonely, weights = ~weight),
  varying = design(~couple, weights = ~varying)
)
formula <- pregnant ~ 0 + factor(cycle) + smoker + age
control <- glm.control(epsilon = 1e-15, maxit = 200)
start <- c(rep(-1.5, 4), 0, 0)
figures <- function(fit, cov) list(params = unname(coef(fit)), se = unname(sqrt(diag(cov))))

results <- list()
for (link in c("log", "logit", "cloglog")) {
  for (name in names(designs)) {
    fit <- svyglm(formula, designs[[name]], family = quasibinomial(link), start = start, control = control)
    results[[paste(link, name)]] <- c(
      figures(fit, vcov(fit)),
      chi_square = regTermTest(fit, ~ smoker + age, df = Inf)$chisq[1], df = degf(designs[[name]])
    )
  }
  fit <- glm(formula, binomial(link), rows, start = start, control = control)
  results[[paste(link, "vcovCL couple")]] <- figures(fit, vcovCL(fit, cluster = ~couple))
  results[[paste(link, "vcovCL psu")]] <- figures(fit, vcovCL(fit, cluster = ~psu))
}
lines <- sprintf('"%s": %s', names(results), sapply(results, jsonlite::toJSON, digits = I(8), auto_unbox = TRUE))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "survey_reference.json")
