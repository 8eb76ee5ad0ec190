couples <- with(datasets_smoking(), data.frame(smoker, cycles, pregnant)[rep(seq_along(count), count), ])
study <- fecund_study(couples, time = "cycles", event = "pregnant")
html_of <- function(result) {
  path <- tempfile(fileext = ".html")
  export(result, path)
  paste(expect_no_warning(readLines(path, encoding = "UTF-8")), collapse = "\n")
}

test_that("a life table is survfit's, with late entry too", {
  couples$entry <- ifelse(couples$cycles > 3 & seq_len(nrow(couples)) %% 2 == 0, 2, 0)
  ours <- life_table(fecund_study(couples, time = "cycles", event = "pregnant", entry = "entry"), by = "smoker")
  curves <- survival::survfit(survival::Surv(entry, cycles, pregnant) ~ smoker, couples, conf.type = "log-log")
  theirs <- summary(curves, times = 1:12)
  expect_equal(ours$at_risk, theirs$n.risk)
  expect_equal(ours$cumulative, 1 - theirs$surv)
  expect_equal(ours$lower, 1 - theirs$upper)
})

test_that("a test is one row, and the log-rank test is survdiff's", {
  theirs <- survival::survdiff(survival::Surv(cycles, pregnant) ~ smoker, couples)
  expect_equal(log_rank(study, by = "smoker")$statistic, theirs$chisq)
})

test_that("the Pearl index has poisson.test's limits", {
  index <- pearl_from_counts(7, 13000, unit = "cycle")
  expect_equal(c(index$lower, index$upper), c(poisson.test(7, 10)$conf.int))
  expect_s3_class(pearl_sample_size(1, upper_margin = 1, unit = "cycle"), "data.frame")
})

test_that("a table keeps its notes and its record, when it is cut down and when it is saved", {
  couples$smoker[1:5] <- NA
  table <- ratio_table(fecund_study(couples, time = "cycles", event = "pregnant", missing = "drop"), "smoker")
  path <- tempfile()
  saveRDS(table[2, c("level", "ratio", "lower", "upper")], path)
  expect_output(print(readRDS(path)), "Note: .*5 couples")
  inverse <- 1 / table$ratio[2]
  expect_equal(e_value(table)$e_value[2], inverse + sqrt(inverse * (inverse - 1)))
  expect_match(html_of(table), "1.00 (reference)", fixed = TRUE)
  grDevices::pdf(NULL)
  expect_invisible(plot(table))
  grDevices::dev.off()
})

test_that("stacked tables keep every note, and do not take the first one's confidence level", {
  couples$smoker[1:5] <- NA
  fewer <- fecund_study(couples, time = "cycles", event = "pregnant", missing = "drop")
  stacked <- rbind(ratio_table(study, "smoker"), ratio_table(fewer, "smoker", level = 0.8))
  expect_match(notes(stacked), "5 couples", all = FALSE)
  expect_false(grepl("95%", html_of(stacked), fixed = TRUE))
  bound <- dplyr::bind_rows(ratio_table(study, "smoker"), ratio_table(fewer, "smoker", level = 0.8))
  expect_false(grepl("95%", html_of(bound), fixed = TRUE))
})

test_that("a refusal counts rows from 1, and gives its example in R", {
  fit <- fecund(~smoker, study, model = "beta_geometric")
  expect_error(predict(fit, data.frame(smoker = c(0, 1, NA))), "3")
  expect_error(contrast(fit, list(smoker = 1), list(smoker = 0:1)), "list(age = 30)", fixed = TRUE)
})

test_that("a study can be used after it is read back", {
  expect_equal(life_table(unserialize(serialize(study, NULL)))$events, life_table(study)$events)
})

test_that("a caution is a warning with a code, and stays with its table", {
  none <- data.frame(cycles = c(1, 2, 2, 3, 3, 3), pregnant = c(1, 1, 0, 0, 0, 0), x = c(0, 0, 0, 0, 1, 1))
  heard <- list()
  table <- withCallingHandlers(
    ratio_table(fecund_study(none, time = "cycles", event = "pregnant"), "x"),
    fecund_warning = function(caution) {
      heard[[caution$code]] <<- conditionMessage(caution)
      invokeRestart("muffleWarning")
    }
  )
  expect_gt(length(heard), 0)
  expect_true(all(unlist(heard) %in% attr(table, "cautions")))
})

test_that("simulation takes a formula, a named vector and whole numbers without L", {
  model <- beta_geometric(~x)
  params <- c(Intercept = 0, x = -1, shape = 0.1)
  drawn <- fecund_simulate(model, params, data.frame(x = 0:1), couples = 4000, cycles = 12, seed = 1)
  expect_equal(c(tapply(drawn$time == 1, drawn$x, mean)), c("0" = 0.5, "1" = plogis(-1)), tolerance = 0.07)
  expect_equal(predict(from_params(model, params), list(x = 1), cycles = 1)$estimate, plogis(-1))
})

test_that("a bootstrap is a table that answers a fit's questions", {
  fit <- fit_many(beta_geometric(~smoker), list(study))[[1]]
  refits <- bootstrap(fit, 50, seed = 1)
  expect_equal(refits$se, unname(sapply(attr(refits, "draws")[-1], sd)))
  ratio <- contrast(refits, list(smoker = 1), reference = list(smoker = 0))
  expect_lt(ratio$upper, 1)
  expect_error(waiting_time(unserialize(serialize(refits, NULL))), "earlier session")
})

test_that("a table of ratios has glm's, with R's own terms, and a bootstrap or tests can be exported", {
  couples$age <- 20 + seq_len(nrow(couples)) %% 17
  bent <- function(x) pmax(x - 30, 0)
  table <- ratio_table(fecund_study(couples, time = "cycles", event = "pregnant"), "smoker", adjust = ~ bent(age))
  long <- couples[rep(seq_len(nrow(couples)), couples$cycles), ]
  long$cycle <- sequence(couples$cycles)
  theirs <- glm(pregnant & cycle == cycles ~ factor(cycle) + smoker + bent(age), binomial("log"), long)
  expect_equal(table$ratio[4], exp(coef(theirs)[["smoker"]]), tolerance = 1e-4)

  fit <- fecund(~smoker, study, model = "beta_geometric")
  expect_match(html_of(bootstrap(fit, 20, seed = 1)), "percentile")
  expect_match(html_of(list(smoker = wald_test(fit, "smoker"))), "P value")
})

test_that("a study keeps its weights for loss to follow-up when it is read back", {
  couples$left <- couples$cycles > 2 & seq_len(nrow(couples)) %% ifelse(couples$smoker == 1, 3, 7) == 0
  couples$pregnant[couples$left] <- 0
  plain <- fecund_study(couples, time = "cycles", event = "pregnant", competing = "left")
  weighted <- censoring_weights(plain, ~smoker)
  read_back <- life_table(unserialize(serialize(weighted, NULL)))
  expect_equal(read_back$cumulative, life_table(weighted)$cumulative)
  expect_false(isTRUE(all.equal(read_back$cumulative, life_table(plain)$cumulative)))
})
