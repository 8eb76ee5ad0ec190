fit <- fecund(Surv(cycles, pregnant) ~ smoker + coffee + age, cohort, link = "logit", baseline = "constant")
reference <- logistic_glm(~ smoker + coffee + age)

test_that("a fit's methods agree with glm's", {
  expect_output(print(fit), "smokerTRUE.*500 couples")
  expect_output(print(summary(fit)), "smoker + coffee + age", fixed = TRUE)
  expect_equal(unname(coef(summary(fit))), unname(coef(summary(reference))), tolerance = 1e-5)
  expect_equal(confint(fit, 2:3, 0.9, method = "wald"), confint.default(reference, 2:3, 0.9), tolerance = 1e-5)
  expect_equal(c(logLik(fit), AIC(fit)), c(logLik(reference), AIC(reference)))
  expect_equal(nobs(fit), 500)
  expect_equal(deparse(formula(fit)), "Surv(cycles, pregnant) ~ smoker + coffee + age")
  expect_equal(predict(fit, cohort[1:3, ], 1)$estimate, unname(predict(reference, cohort[1:3, ], type = "response")))
  smaller <- update(fit, . ~ . - coffee)
  expected <- anova(logistic_glm(~ smoker + age), reference, test = "Chisq")
  expect_equal(anova(smaller, fit)[[3]], expected$`Pr(>Chi)`[2], tolerance = 1e-6)
  expect_equal(anova(fit)["smoker", 3], coef(summary(reference))[2, 4], tolerance = 1e-5)
  expect_output(print(anova(fit)), "coffee +2")
  file <- tempfile(fileext = ".png")
  plot(fit, "forest", file = file)
  expect_true(file.exists(file))
})

test_that("every way of giving the outcome reaches the same fit", {
  again <- function(...) coef(fecund(..., link = "logit", baseline = "constant"))
  study <- fecund_study(cohort_by_cycle, couple = "id", cycle = "cycle", event = "y")
  expect_equal(again(~ smoker + coffee + age, study), coef(fit))
  expect_equal(again(Surv(cycle - 1, cycle, y) ~ smoker + coffee + age, cohort_by_cycle, couple = "id"), coef(fit))
  expect_equal(with(cohort, again(Surv(cycles, pregnant == 1) ~ smoker + coffee + age)), coef(fit))
  late <- glm(y ~ age, binomial, cohort_by_cycle, subset = cycle > 1)
  entered <- transform(cohort, entry = 1)[cohort$cycles > 1, ]
  expect_equal(again(Surv(entry, cycles, pregnant) ~ age, entered), coef(late), tolerance = 1e-6)
  young <- fecund(Surv(cycles, pregnant) ~ coffee, cohort, subset = coffee != "none", link = "logit", baseline = "constant")
  expected <- glm(y ~ coffee, binomial, cohort_by_cycle, subset = coffee != "none")
  expect_equal(coef(young), coef(expected), tolerance = 1e-6)
})

test_that("arguments go to the model, the study or the fit, and mistakes are refused", {
  expect_equal(coef(logistic_fit(~age, fixed = c("(Intercept)" = 0.5), censor_at = 4))[[1]], 0.5)
  expect_true("shape.smokerTRUE" %in% names(coef(suppressWarnings(
    fecund(Surv(cycles, pregnant) ~ 1, cohort, "beta_geometric", shape = ~smoker)
  ))))
  gaps <- transform(cohort, smoker = replace(smoker, 1:5, NA))
  expect_error(logistic_fit(~smoker, gaps), "missing", class = "fecund_error")
  expect_equal(nobs(suppressWarnings(logistic_fit(~smoker, gaps, missing = "drop"))), 495)
  expect_error(fecund(pregnant ~ age, cohort), "Surv", class = "fecund_error")
  expect_error(logistic_fit(~age, model = "cox"), "hazard_regression", class = "fecund_error")
  expect_error(logistic_fit(~age, lnik = "log"), "lnik", class = "fecund_error")
  expect_error(call_python(as_python(fit)$save, tempfile()), "saveRDS", class = "fecund_error")
})

test_that("broom and modelsummary read a fit", {
  skip_if_not_installed("broom")
  expect_equal(broom::tidy(fit), as.data.frame(broom::tidy(reference)), tolerance = 1e-5, ignore_attr = TRUE)
  expect_equal(broom::glance(fit)$AIC, AIC(reference))
  skip_if_not_installed("modelsummary")
  table <- modelsummary::modelsummary(list(fit, reference), output = "data.frame")
  expect_equal(table[table$part == "estimates", 4], table[table$part == "estimates", 5])
})

test_that("marginaleffects gives what it gives for glm", {
  skip_if_not_installed("marginaleffects")
  ours <- marginaleffects::avg_comparisons(fit, variables = c("smoker", "coffee", "age"))
  theirs <- marginaleffects::avg_comparisons(reference, variables = c("smoker", "coffee", "age"), newdata = cohort)
  expect_equal(ours$estimate, theirs$estimate, tolerance = 1e-5)
  expect_equal(ours$std.error, theirs$std.error, tolerance = 1e-3)
  by_six <- suppressWarnings(marginaleffects::avg_predictions(fit, cycles = 6))
  expect_equal(by_six$estimate, mean(1 - (1 - predict(reference, cohort, type = "response"))^6), tolerance = 1e-6)
  expect_null(getOption("marginaleffects_model_classes"))
})

test_that("marginaleffects averages over the couples who were analysed", {
  skip_if_not_installed("marginaleffects")
  expect_average <- function(fit, couples) {
    chances <- plogis(coef(fit)[[1]] + coef(fit)[[2]] * couples$age)
    expect_equal(marginaleffects::avg_predictions(fit)$estimate, mean(chances))
  }
  d <- transform(cohort, n = ifelse(age > 30, 3, 1), age = replace(age, 400:450, NA))[500:1, ]
  older <- suppressWarnings(fecund(
    Surv(cycles, pregnant) ~ age, d,
    subset = parity > 0, counts = "n", missing = "drop", link = "logit", baseline = "constant"
  ))
  expect_average(older, subset(d[rep(1:500, d$n), ], parity > 0 & !is.na(age)))
  study <- fecund_study(cohort_by_cycle, couple = "id", cycle = "cycle", event = "y")
  expect_average(fecund(~age, study, link = "logit", baseline = "constant"), cohort)
  weighted <- fecund(Surv(cycles, pregnant) ~ age, cohort, weights = w)
  expect_warning(marginaleffects::avg_predictions(weighted), "standardize", class = "fecund_warning")
  expect_equal(marginaleffects::avg_predictions(weighted, wts = "w")$estimate, standardize(weighted, cycles = 1)$estimate)
})

test_that("an outcome or a subset that R would read in another way is refused", {
  expect_error(fecund(Surv(cycles, factor(pregnant, 1:0)) ~ age, cohort), "which level", class = "fecund_error")
  expect_error(fecund(Surv(cycles, pregnant + 1) ~ age, cohort), "1/2", class = "fecund_error")
  expect_error(fecund(Surv(cycles, pregnant) ~ age, cohort, subset = 1:100), "TRUE or FALSE", class = "fecund_error")
  expect_error(fecund(Surv(cycles, pregnant) ~ age, cohort, weights = 1:3), "`weights`", class = "fecund_error")
})

test_that("imputations are pooled by mice, or given whole", {
  skip_if_not_installed("mice")
  gaps <- transform(cohort, coffee = replace(coffee, 1:60, NA))[c("cycles", "pregnant", "age", "coffee")]
  imputed <- mice::mice(gaps, m = 3, maxit = 1, seed = 1, printFlag = FALSE)
  each <- with(imputed, fecund(Surv(cycles, pregnant) ~ coffee + ns(age, 2), link = "logit", baseline = "constant"))
  by_mice <- summary(mice::pool(each))
  whole <- tidy.fecund(logistic_fit(~ coffee + ns(age, 2), imputed))
  everything <- fecund(Surv(cycles, pregnant) ~ ., imputed, baseline = "constant")
  expect_named(coef(everything), c("(Intercept)", "age", "coffeesome", "coffeemuch"))
  expect_equal(get_data.fecund(everything), mice::complete(imputed, "long"))
  columns <- c("estimate", "std.error", "p.value")
  expect_equal(whole[columns], as.data.frame(by_mice)[columns], tolerance = 1e-5, ignore_attr = TRUE)
})

test_that("a survey design gives svyglm's estimates and errors", {
  skip_if_not_installed("survey")
  design <- function(d) survey::svydesign(~clinic, strata = ~ I(clinic %% 3), weights = ~w, data = d)
  ours <- logistic_fit(~ smoker + age, design(cohort))
  theirs <- survey::svyglm(y ~ smoker + age, design(cohort_by_cycle), family = quasibinomial, epsilon = 1e-12)
  expect_equal(coef(ours), coef(theirs), tolerance = 1e-6)
  expect_equal(vcov(ours), vcov(theirs), tolerance = 1e-4)
  expect_true(is.na(AIC(ours)))
  expect_error(logistic_fit(~age, subset(design(cohort), clinic > 1)), "subset", class = "fecund_error")
})

test_that("a saved fit predicts in a new session, with its knots, levels and functions", {
  per_child <- function(x) pmin(x, 1)
  environment(per_child) <- globalenv()
  degrees <- 3
  saved <- logistic_fit(~ ns(age, degrees) + relevel(coffee, "much") + per_child(parity))
  environment(saved$formula) <- globalenv()
  new <- data.frame(age = 33, coffee = "some", parity = 2)
  file <- tempfile(fileext = ".rds")
  saveRDS(list(saved, new), file)
  code <- "library(jaxfecund); x <- readRDS(commandArgs(TRUE)); cat(predict(x[[1]], x[[2]], 6)$estimate)"
  printed <- system2(
    file.path(R.home("bin"), "Rscript"), shQuote(c("-e", code, file)),
    stdout = TRUE, env = paste0("R_LIBS=", shQuote(paste(.libPaths(), collapse = .Platform$path.sep)))
  )
  expect_equal(as.numeric(printed), predict(saved, new, 6)$estimate, tolerance = 1e-6)
})
