# Rscript tmb.R frailty.cpp BUILD_DIR JOB data.csv [counts.csv]
#
# JOB is "fit" or "diary", for one fit on every core; "studies", for many cohorts dealt to the cores; or "refits", for
# a refit under each line of counts.csv, dealt likewise. Prints one JSON line: the seconds from data frames to estimates
# (and, but for refits, Hessians), the log-likelihoods, and the peak memory. Compiling is done once, and is not counted.
suppressMessages(library(TMB))
args <- commandArgs(TRUE)
job <- args[3]
frame <- read.csv(args[4])

dir.create(args[2], showWarnings = FALSE, recursive = TRUE)
invisible(file.copy(args[1], args[2]))
setwd(args[2])
if (!file.exists(dynlib("frailty"))) {
  invisible(compile("frailty.cpp", framework = "TMBad", openmp = TRUE, safebounds = FALSE))
}
dyn.load(dynlib("frailty"))
cores <- parallel::detectCores()
invisible(openmp(if (job %in% c("fit", "diary")) cores else 1, autopar = TRUE, DLL = "frailty"))

template_data <- function(X, d, exposed) {
  owner <- match(d$couple, unique(d$couple)) - 1L
  conceived <- as.integer(rowsum(d$pregnant, owner) > 0)
  list(X = X, owner = owner, event = d$pregnant, exposed = exposed, conceived = conceived,
       weight = rep(1, length(conceived)))
}

cohort_data <- function(d) {
  X <- model.matrix(~ 0 + factor(cycle) + day1 + day2 + day3 + day4 + day5 + day6 + u1 + u2, d)
  template_data(X, d, as.numeric(rowSums(X[, paste0("day", 1:6)]) > 0))
}

# The rates of a cycle's acts add up, so days without intercourse need no row: this is TMB at its best.
diary_data <- function(d) {
  d <- d[d$sex == 1, ]
  template_data(model.matrix(~ 0 + factor(day) + u1 + u2 + mucus, d), d, rep(1, nrow(d)))
}

maximise <- function(data) {
  model <- MakeADFun(data, list(beta = rep(0, ncol(data$X)), log_variance = -0.7), DLL = "frailty", silent = TRUE)
  par <- nlminb(model$par, model$fn, model$gr)$par
  model$he(par)
  list(model = model, par = par)
}

# The template's (1 + variance H)^(-1 / variance) loses its digits as the variance nears 0. So the log-likelihood at
# TMB's estimates is worked out again here, after the timing, in a form that keeps them.
loglik <- function(par, data, weight = data$weight) {
  variance <- exp(par[[length(par)]])
  rate <- data$exposed * exp(drop(data$X %*% par[-length(par)]))
  survived <- drop(rowsum(rate * (1 - data$event), data$owner))
  final <- drop(rowsum(rate * data$event, data$owner))
  log_failing_last <- -log1p(variance * final / (1 + variance * survived)) / variance
  terms <- -log1p(variance * survived) / variance + ifelse(data$conceived == 1, log(-expm1(log_failing_last)), 0)
  sum((weight * terms)[weight > 0])
}

# system.time counts only whole milliseconds, and a small fit takes a few.
elapsed <- function(work) {
  invisible(gc())
  start <- Sys.time()
  force(work)
  as.numeric(Sys.time() - start, units = "secs")
}

if (job == "studies") {
  frames <- split(frame, frame$study)
  fit <- function(d) tryCatch(maximise(cohort_data(d))$par, error = function(e) NULL)  # nlminb stops at a NaN gradient
  seconds <- elapsed(ends <- parallel::mclapply(frames, fit, mc.cores = cores))
  logliks <- mapply(function(par, d) if (is.null(par)) -Inf else loglik(par, cohort_data(d)), ends, frames)
} else if (job == "refits") {
  counts <- asplit(as.matrix(read.csv(args[5])), 1)
  data <- cohort_data(frame)
  full <- maximise(data)
  refit <- function(weight) {
    full$model$env$data$weight <- as.numeric(weight)
    suppressWarnings(nlminb(full$par, full$model$fn, full$model$gr)$par)
  }
  seconds <- elapsed(ends <- parallel::mclapply(counts, refit, mc.cores = cores))
  logliks <- mapply(function(par, weight) loglik(par, data, weight), ends, counts)
} else {
  data_of <- if (job == "diary") diary_data else cohort_data
  seconds <- Inf
  for (run in seq_len(if (nrow(frame) < 5e4) 15 else 1)) {
    seconds <- min(seconds, elapsed(end <- maximise(data_of(frame))$par))
  }
  logliks <- loglik(end, data_of(frame))
}

status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM 0"
megabytes <- as.numeric(gsub("[^0-9]", "", grep("^VmHWM", status, value = TRUE))) / 1024
numbers <- paste(ifelse(is.finite(logliks), sprintf("%.6f", logliks), "-Infinity"), collapse = ", ")
cat(sprintf('{"seconds": %g, "logliks": [%s], "megabytes": %g}\n', seconds, numbers, megabytes))
