# Rscript tmb_jobs.R frailty.cpp BUILD_DIR JOB data.csv
# JOB is "studies", for many small cohorts dealt to the cores, or "diary", for one Dunson-Stanford fit on all of them.
# Prints one JSON line: the seconds from data frames to estimates and Hessians, and the log-likelihoods.
args <- commandArgs(TRUE)
frame <- read.csv(args[4])
source(file.path(dirname(args[1]), "tmb_load.R"))
invisible(openmp(if (args[3] == "diary") cores else 1, autopar = TRUE, DLL = "frailty"))

maximise <- function(X, couple, event, exposed) {
  owner <- match(couple, unique(couple)) - 1L
  conceived <- as.integer(rowsum(event, owner) > 0)
  data <- list(X = X, owner = owner, event = event, exposed = exposed, conceived = conceived,
               weight = rep(1, length(conceived)))
  model <- MakeADFun(data, list(beta = rep(0, ncol(X)), log_variance = -0.7), DLL = "frailty", silent = TRUE)
  best <- nlminb(model$par, model$fn, model$gr)
  model$he(best$par)
  -best$objective
}

study <- function(d) {
  X <- model.matrix(~ 0 + factor(cycle) + day1 + day2 + day3 + day4 + day5 + day6 + u1 + u2, d)
  maximise(X, d$couple, d$pregnant, as.numeric(rowSums(X[, paste0("day", 1:6)]) > 0))
}

# The rates of a cycle's acts add up, so days without intercourse need no row: this is TMB at its best.
diary <- function(d) {
  d <- d[d$sex == 1, ]
  maximise(model.matrix(~ 0 + factor(day) + u1 + u2 + mucus, d), d$couple, d$pregnant, rep(1, nrow(d)))
}

if (args[3] == "diary") {
  seconds <- system.time(logliks <- diary(frame))[["elapsed"]]
} else {
  frames <- split(frame, frame$study)
  seconds <- system.time(logliks <- unlist(parallel::mclapply(frames, study, mc.cores = cores)))[["elapsed"]]
}
cat(sprintf('{"seconds": %g, "logliks": [%s]}\n', seconds, paste(sprintf("%.6f", logliks), collapse = ", ")))
