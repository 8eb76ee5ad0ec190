# Prints the figures in test_design_tests.py. Run it in this directory. It needs the package survey.
library(survey)
options(digits = 9)
rows <- read.csv("survey_reference.csv")
rows$weight <- rows$weight / mean(rows$weight[rows$cycle == 1])
design <- svydesign(~psu, strata = ~stratum, weights = ~weight, data = rows)
control <- glm.control(epsilon = 1e-15)
fit <- function(formula) svyglm(formula, design, family = quasibinomial(), control = control, rescale = FALSE)

small <- fit(pregnant ~ factor(cycle))
large <- fit(pregnant ~ factor(cycle) + smoker + age)
for (model in list(small, large)) {
  # AIC.svyglm leaves the intercept's design effect out of this trace.
  effects <- sum(diag(solve(model$naive.cov, vcov(model))))
  print(c(aic = deviance(model) + 2 * effects, design_effect = effects / length(coef(model))))
}
test <- regTermTest(large, ~ smoker + age, method = "LRT", df = degf(design), lrt.approximation = "satterthwaite")
print(c(chi_square = test$chisq, lambda = test$lambda, p = test$p))
