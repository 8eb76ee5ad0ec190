expect_like_glm <- function(right) {
  fit <- logistic_fit(right)
  reference <- logistic_glm(right)
  expect_equal(coef(fit), coef(reference), tolerance = 1e-6)
  expect_equal(vcov(fit), vcov(reference), tolerance = 1e-5)
  invisible(fit)
}

test_that("terms mean what they mean in glm", {
  per_decade <- function(x) x / 10
  knot <- 30
  expect_like_glm(~ smoker + coffee + site + age)
  expect_like_glm(~ relevel(factor(parity), "2") + per_decade(age) + I(age > knot))
  expect_like_glm(~ ns(age, knots = knot) * smoker)
  expect_like_glm(~ 0 + coffee + age:coffee)
  expect_like_glm(~ site / coffee)
  expect_like_glm(~ ordered(parity) + C(coffee, contr.sum) + cut(age, c(0, 30, 35, 50)))
})

test_that("text stays text, and a logical variable takes no other number", {
  answers <- transform(cohort, said = ifelse(smoker, "Yes", "No"), code = c("1.0", "2.0", "3.0")[parity + 1])
  fit <- logistic_fit(~ said + I(code == "2.0"), answers)
  expect_named(coef(fit), c("(Intercept)", "saidYes", 'I(code == "2.0")TRUE'))
  expect_equal(unname(coef(fit)), unname(coef(logistic_glm(~ smoker + I(parity == 1)))), tolerance = 1e-6)
  expect_equal(predict(fit, data.frame(said = "Yes", code = "2.0"), 1)$estimate, plogis(sum(coef(fit))))
  expect_error(predict(logistic_fit(~smoker), data.frame(smoker = 2)), "unknown level", class = "fecund_error")
})

test_that("a file's labelled categories are factors in a formula", {
  skip_if_not_installed("haven")
  path <- tempfile(fileext = ".dta")
  haven::write_dta(transform(cohort, parity = haven::labelled(parity, c("2" = 0, "0" = 1, "1" = 2))), path)
  d <- fecund_read(path)
  fit <- logistic_fit(~ parity + coffee, d)
  reference <- logistic_glm(~ factor(parity) + coffee)
  expect_equal(unname(coef(fit)), unname(coef(reference)), tolerance = 1e-6)
  expected <- unname(predict(reference, cohort[1:9, ], type = "response"))
  expect_equal(predict(fit, d[1:9, c("parity", "coffee")], 1)$estimate, expected, tolerance = 1e-6)
})

test_that("missing values are a level only in a column, and a term reads neither them nor dates", {
  d <- transform(cohort, gaps = replace(coffee, coffee == "much", NA), began = as.Date("2020-01-01") + id)
  expect_warning(fit <- logistic_fit(~asked, transform(d, asked = addNA(gaps))), "taken as a category")
  expect_equal(unname(coef(fit)), unname(coef(logistic_glm(~coffee))), tolerance = 1e-6)
  expect_error(logistic_fit(~ addNA(gaps), d, missing = "drop"), "column of the data", class = "fecund_error")
  expect_error(logistic_fit(~ quarters(began), d), "column of the data", class = "fecund_error")
})

test_that("a table of ratios takes R's terms too", {
  study <- fecund_study(cohort, time = "cycles", event = "pregnant")
  table <- ratio_table(study, "smoker", adjust = ~ ns(age, 3) + factor(parity))
  expect_equal(life_table(study, by = ~smoker), life_table(study, by = "smoker"))
  fit <- fecund(~ smoker + ns(age, 3) + factor(parity), study)
  expect_equal(table$ratio[nrow(table)], exp(coef(fit)[["smokerTRUE"]]), tolerance = 1e-6)
})

test_that("terms in the cycle are evaluated in each cycle", {
  expect_like_glm(~ smoker * I(cycle > 2) + ns(age, 3))
  expect_like_glm(~ poly(cycle, 2) + log(cycle * age))
  fit <- expect_like_glm(~ factor(cycle) + smoker)
  expect_error(predict(fit, data.frame(smoker = TRUE), cycles = 7), "cycle 7", class = "fecund_error")
})

test_that("the option for contrasts is that of the time of fitting", {
  old <- options(contrasts = c("contr.helmert", "contr.poly"))
  fit <- expect_like_glm(~coffee)
  reference <- logistic_glm(~coffee)
  options(old)
  new <- data.frame(coffee = "much")
  expect_equal(predict(fit, new, 1)$estimate, unname(predict(reference, new, type = "response")), tolerance = 1e-6)
  expect_named(coef(logistic_fit(~coffee)), c("(Intercept)", "coffeesome", "coffeemuch"))
})

test_that("a baseline takes the place of the intercept", {
  fit <- fecund(Surv(cycles, pregnant) ~ coffee, cohort, link = "logit")
  reference <- logistic_glm(~ 0 + factor(cycle) + coffee)
  expect_equal(coef(fit)[c("coffeesome", "coffeemuch")], coef(reference)[7:8], tolerance = 1e-6)
  expect_error(update(fit, ~ . - 1), "intercept", class = "fecund_error")
})

test_that("standardizing evaluates the terms again, with the knots that were learnt", {
  fit <- as_python(logistic_fit(~ relevel(factor(parity), "1") + ns(age, 3) + log(cycle)))
  reference <- logistic_glm(~ factor(parity) + ns(age, 3) + log(cycle))
  by_hand <- function(d) {
    failing <- sapply(1:3, function(k) 1 - predict(reference, transform(d, cycle = k), type = "response"))
    mean(1 - apply(failing, 1, prod))
  }
  set <- from_python(call_python(fit$standardize, list(parity = c(0, 2)), cycles = 3))
  expect_equal(set$estimate, sapply(c(0, 2), function(k) by_hand(transform(cohort, parity = k))), tolerance = 1e-6)
  older <- from_python(call_python(fit$standardize, change = list(older = list(age = "age + 2")), cycles = 3))
  expect_equal(older$estimate, c(by_hand(cohort), by_hand(transform(cohort, age = age + 2))), tolerance = 1e-6)
})

test_that("a summary of the data is learnt once, and a term that depends on other rows is refused", {
  fit <- logistic_fit(~ I(age - mean(age)))
  expect_equal(predict(fit, data.frame(age = mean(cohort$age)), 1)$estimate, plogis(coef(fit)[[1]]))
  expect_error(logistic_fit(~ rank(age)), "depends on the other rows", class = "fecund_error")
  expect_error(logistic_fit(~ offset(age)), "cannot hold offset", class = "fecund_error")
})

test_that("fits that differ only in a constant keep their own", {
  fits <- lapply(c(25, 35), function(limit) logistic_fit(~ I(age > limit)))
  chances <- sapply(fits, function(fit) predict(fit, data.frame(age = 30), 1)$estimate)
  expect_equal(chances, plogis(c(sum(coef(fits[[1]])), coef(fits[[2]])[[1]])))
})

test_that("one column of a spline is no ratio, and its curve can be tested against a line", {
  right <- ~ smoker + ns(age, knots = c(28, 34))
  fit <- logistic_fit(right)
  expect_equal(is.na(tidy.fecund(fit, exponentiate = TRUE)$estimate[-1]), c(FALSE, TRUE, TRUE, TRUE))
  test <- from_python(call_python(as_python(fit)$wald_test, "age", nonlinear = TRUE))
  curved <- logistic_glm(~ smoker + age + I(ns(age, knots = c(28, 34))[, 1:2]))
  expect_equal(test$statistic, c(coef(curved)[4:5] %*% solve(vcov(curved)[4:5, 4:5], coef(curved)[4:5])), tolerance = 1e-4)
})

test_that("a parametric bootstrap reaches R from its threads", {
  fit <- as_python(logistic_fit(~ smoker * I(cycle > 2)))
  native <- call_python(
    jf()$fit, jf()$HazardRegression("smoker * I(cycle > 2)", link = "logit", baseline = "constant"),
    fecund_study(cohort, time = "cycles", event = "pregnant")
  )
  spread <- function(fit) unname(from_python(call_python(fit$bootstrap, 8, seed = 1, kind = "parametric")$se))
  expect_equal(spread(fit), spread(native), tolerance = 1e-6)
})

test_that("a clinic's effect passes through", {
  skip_if_not_installed("lme4")
  fit <- fecund(Surv(cycles, pregnant) ~ smoker + (1 | clinic), cohort, link = "logit", baseline = "constant")
  reference <- lme4::glmer(y ~ smoker + (1 | clinic), cohort_by_cycle, binomial, nAGQ = 15)
  expect_equal(coef(fit)[1:2], lme4::fixef(reference), tolerance = 1e-3)
  expect_equal(coef(fit)[[3]], lme4::VarCorr(reference)$clinic[1], tolerance = 1e-3)
})
