# Writes sensitivity_reference.csv from the files of `python cohort.py`, by glm.
load_rows <- function(path) transform(read.csv(path), tea = factor(tea, c("none", "some", "much")), time = log(cycle))
d <- load_rows("cycles.csv")
out <- NULL
keep <- function(case, what, values) out <<- rbind(out, data.frame(case, what, value = unname(values)))
fit <- function(terms, data = d, link = "logit", ...) {
  model <- as.formula(paste("pregnant ~", terms))
  start <- c(-1.5, rep(0, ncol(model.matrix(model, data)) - 1))
  glm(model, binomial(link), data, start = start, control = list(epsilon = 1e-11, maxit = 200), ...)
}
rao <- function(case, null, added, ...) {
  keep(case, "statistic", anova(fit(null, ...), fit(paste(null, "+", added), ...), test = "Rao")$Rao[2])
}
rao("levels", "factor(cycle) + tea + age", "tea:time")
rao("constant baseline", "tea + age + time", "age:time")
rao("grouped baseline", "I(cycle > 2) + stress + time", "stress:time")
rao("square", "factor(cycle) + age + I(age^2)", "age:time + I(age^2):time")
rao("product", "factor(cycle) + age * bmi + age:time + bmi:time", "age:bmi:time")
rao("log link", "factor(cycle) + tea + parous", "tea:time", link = "log")

# The efficient scores of tea times log(cycle), by row, and their information.
efficient <- function(data, w = 1) {
  x <- model.matrix(~ factor(cycle) + tea + bmi, data)
  w <- rep_len(w, nrow(x))
  p <- suppressWarnings(glm.fit(x, data$pregnant, w, family = binomial(), control = list(epsilon = 1e-11)))$fitted.values
  z <- lm.wfit(x, x[, c("teasome", "teamuch")] * data$time, w * p * (1 - p))$residuals
  list(scores = z * w * (data$pregnant - p), information = crossprod(z, z * w * p * (1 - p)))
}
by_couple <- rowsum(efficient(d, d$weight)$scores, d$id)
keep("weighted score", "statistic", colSums(by_couple) %*% solve(700 * cov(by_couple), colSums(by_couple)))

# D1 of the one-step estimates (Li, Raghunathan and Rubin 1991).
stack <- load_rows("imputed.csv")
each <- lapply(split(stack, stack$imp), efficient)
steps <- t(sapply(each, function(it) solve(it$information, colSums(it$scores))))
within <- Reduce(`+`, lapply(each, function(it) solve(it$information))) / 3
increase <- (1 + 1 / 3) * sum(diag(solve(within, cov(steps)))) / 2
keep("pooled score", "statistic", colMeans(steps) %*% solve(within, colMeans(steps)) / (2 * (1 + increase)))

ratios <- function(case, m, pattern) {
  k <- grep(pattern, names(coef(m)))
  limits <- exp(confint.default(m)[k, , drop = FALSE])
  keep(case, "ratio", exp(coef(m)[k])); keep(case, "lower", limits[, 1]); keep(case, "upper", limits[, 2])
}
interaction <- function(case, m) {
  k <- grep(":", names(coef(m)))
  keep(case, "p_interaction", pchisq(coef(m)[k] %*% solve(vcov(m)[k, k], coef(m)[k]), length(k), lower.tail = FALSE))
}
for (value in 0:1) {
  ratios("per 5", fit("factor(cycle) + I(bmi / 5) + age", d[d$parous == value, ]), "bmi")
  part <- d[(d$cycle > 2) == value, ]
  ratios("attempt time", fit("factor(cycle) + tea + age", part), "tea")
  keep("attempt time", "cycles", as.vector(table(part$tea)))
  keep("attempt time", "conceptions", as.vector(tapply(part$pregnant, part$tea, sum)))
  keep("attempt time", "couples", as.vector(tapply(part$id, part$tea, function(id) length(unique(id)))))
}
interaction("per 5", fit("factor(cycle) + bmi * parous + age"))
interaction("attempt time", fit("factor(cycle) + tea + age + some:late + much:late",
  transform(d, some = 1 * (tea == "some"), much = 1 * (tea == "much"), late = 1 * (cycle > 2))))
write.csv(transform(out, value = signif(value, 9)), "sensitivity_reference.csv", row.names = FALSE, quote = FALSE)
