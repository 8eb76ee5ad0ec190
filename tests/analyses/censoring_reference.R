# Makes the figures in test_censoring_weights.py.
options(digits = 10)
i <- 0:149
d <- data.frame(id = i, entry = (i %% 5 == 4) * (i %% 3), age = 25 + (i * 7) %% 15, smoker = as.integer(i %% 4 == 0))
d$time <- pmin(d$entry + 1 + (i * i + i %/% 7) %% 7, 6)
d$end <- c("", "conceived", "moved", "conceived", "stopped")[((i * i) %/% 7 + d$age %/% 33) %% 5 + 1]
rows <- d[rep(seq_along(i), d$time - d$entry), ]
rows$cycle <- rows$entry + ave(rows$id, rows$id, FUN = seq_along)
rows$last <- rows$cycle == rows$time
rows$event <- as.integer(rows$last & rows$end == "conceived")
stayed <- function(formula, left, usable) {
  fit <- glm(formula, binomial, cbind(rows, left)[usable, ], control = list(epsilon = 1e-14))
  ave(1 - predict(fit, rows, type = "response"), rows$id, FUN = function(p) cumprod(c(1, p[-length(p)])))
}
show <- function(w) print(c(sum(w), max(w), w[rows$id == 9]))

left <- rows$last & !rows$event
usable <- !rows$event & rows$cycle < 6
below <- stayed(left ~ age + smoker + log(cycle), left, usable)
w <- stayed(left ~ log(cycle), left, usable) / below
show(w)
show(1 / below)
show(pmin(pmax(w, quantile(w, 0.05)), quantile(w, 0.95)))
print(coef(glm(event ~ smoker, quasibinomial, rows, weights = w, control = list(epsilon = 1e-14))))

left <- rows$last & rows$end == "moved"
usable <- !rows$event & !(rows$last & rows$end == "stopped")
show(stayed(left ~ smoker, left, usable) / stayed(left ~ age + smoker, left, usable))

# "Moved" is weighted for, and the other leavers are exits, for two reasons. The sandwich is by couple.
rows$w <- 1 / stayed(left ~ age + smoker, left, usable)
rows$exit <- factor(ifelse(rows$last & rows$end == "stopped", ifelse(rows$id %% 3 == 0, "treated", "stopped"), "no"))
failed <- rows[!rows$event, ]
conceiving <- glm(event ~ smoker, quasibinomial, rows, weights = w, control = list(epsilon = 1e-14))
leaving <- nnet::multinom(exit ~ smoker + log(cycle), failed, weights = w, Hess = TRUE, reltol = 1e-16, trace = FALSE)
x <- model.matrix(~ smoker + log(cycle), failed)
errors <- failed$w * (nnet::class.ind(failed$exit) - fitted(leaving))
scores <- matrix(0, nrow(rows), 8)
scores[, 1:2] <- rows$w * residuals(conceiving, "response") * model.matrix(conceiving)
scores[!rows$event, 3:8] <- cbind(errors[, 2] * x, errors[, 3] * x)
bread <- as.matrix(Matrix::bdiag(summary(conceiving)$cov.unscaled, solve(leaving$Hessian)))
covariance <- bread %*% crossprod(rowsum(scores, rows$id)) %*% bread * 150 / 149
print(cbind(c(coef(conceiving), t(coef(leaving))), sqrt(diag(covariance))))
print(covariance[2, 4])
