# A fit's methods. coef(), formula() and update() need none, since a fit has the components that their defaults read.

# Call a method of the Python fit, and report its conditions against the user's call.
ask <- function(.fit, .method, ...) {
  from_python(call_python(reticulate::py_get_attr(as_python(.fit), .method), ..., .call = sys.call(-1)))
}

is_pooled <- function(fit) reticulate::py_has_attr(as_python(fit), "n_imputations")

print.fecund <- function(x, digits = max(3, getOption("digits") - 3), ...) {
  writeLines(c("Call:", deparse(x$call), "", "Coefficients:"))
  print(stats::coef(x), digits = digits)
  counts <- prettyNum(c(stats::nobs(x), field(x, "n_events")), big.mark = ",")
  writeLines(sprintf("\n%s couples, %s conceptions; %s", counts[1], counts[2], field(x, "status")))
  invisible(x)
}

summary.fecund <- function(object, level = 0.95, ...) {
  summary <- call_python(as_python(object)$summary, level)
  text <- reticulate::py_to_r(call_python(reticulate::import_builtins(convert = FALSE)$str, summary))
  table <- tidy.fecund(object, conf.level = level)
  coefficients <- as.matrix(as.data.frame(table)[c("estimate", "std.error", "statistic", "p.value")])
  dimnames(coefficients) <- list(table$term, c("Estimate", "Std. Error", "Statistic", "p-value"))
  structure(list(call = object$call, text = text, coefficients = coefficients), class = "summary.fecund")
}

print.summary.fecund <- function(x, ...) {
  writeLines(c("Call:", deparse(x$call), "", x$text))
  invisible(x)
}

vcov.fecund <- function(object, ...) {
  names <- names(stats::coef(object))
  matrix(from_python(as_python(object)$cov$to_numpy()), length(names), dimnames = list(names, names))
}

confint.fecund <- function(object, parm, level = 0.95, method = NULL, ...) {
  table <- ask(object, "conf_int", level, method)
  percents <- paste(format(100 * (1 + c(-level, level)) / 2, trim = TRUE, digits = 3), "%")
  limits <- matrix(c(table$lower, table$upper), ncol = 2, dimnames = list(names(stats::coef(object)), percents))
  if (missing(parm)) limits else limits[parm, , drop = FALSE]
}

# With weights or clusters there is no AIC. The degrees of freedom are then NA, so that AIC() and BIC() are too.
logLik.fecund <- function(object, ...) {
  loglik <- from_python(call_python(reticulate::import_builtins(convert = FALSE)$getattr, object, "loglik"))
  structure(loglik, df = round(field(object, "aic") / 2 + loglik, 6), nobs = stats::nobs(object), class = "logLik")
}

nobs.fecund <- function(object, ...) field(object, "n_couples")

df.residual.fecund <- function(object, ...) from_python(bridge()$residual_df(as_python(object)))

anova.fecund <- function(object, ..., test = NULL) {
  fits <- list(object, ...)
  if (length(fits) == 1) {
    rows <- unique(unlist(from_python(bridge()$terms_of(as_python(object)))))
    if (!length(rows)) refuse("The fit has no terms to test. To compare two fits, give both.")
    tests <- lapply(rows, function(term) ask(object, "wald_test", term))
    heading <- "Wald tests of each term, given all the others\n"
  } else {
    call <- sys.call()
    compare <- function(smaller, larger) from_python(call_python(jf()$lr_test, smaller, larger, .call = call))
    tests <- Map(compare, fits[-length(fits)], fits[-1])
    rows <- paste(seq_along(tests) + 1, "against", seq_along(tests))
    models <- vapply(fits, function(fit) paste0(deparse1(fit$formula), " (", fit$model_name, ")"), "")
    heading <- c("Likelihood-ratio tests\n", paste0("Model ", seq_along(fits), ": ", models))
  }
  column <- function(name) vapply(tests, function(test) c(test[[name]], NA_real_)[1], 0)
  table <- data.frame(
    Df = column("df"), `Den Df` = column("denominator_df"), Statistic = column("statistic"),
    `P(>Statistic)` = column("p_value"), row.names = rows, check.names = FALSE
  )
  if (all(is.na(table$`Den Df`))) table$`Den Df` <- NULL
  structure(table, heading = c(heading, unique(unlist(lapply(tests, notes)))), class = c("anova", "data.frame"))
}

predict.fecund <- function(object, newdata = NULL, cycles = NULL, ...) {
  from_python(call_python(bridge()$find("fit.predict"), fit = object, newdata = newdata, cycles = cycles, ...))
}

plot.fecund <- function(x, y = "cumulative", ..., file = NULL) {
  # As in Python, `kind` is the kind of plot, unless that has been given by position.
  axes <- if (missing(y)) call_python(as_python(x)$plot, ...) else call_python(as_python(x)$plot, y, ...)
  show_figure(axes, file)
}

# For broom, and through it for mice and modelsummary.

tidy.fecund <- function(x, conf.int = FALSE, conf.level = 0.95, exponentiate = FALSE, ...) {
  table <- ask(x, "table", conf.level)
  tidied <- data.frame(
    term = names(stats::coef(x)), estimate = table$estimate, std.error = table$se,
    statistic = table$estimate / table$se, p.value = table$p_value, conf.low = table$lower, conf.high = table$upper
  )
  if (exponentiate) {
    # The exponential of a variance, or of one column of a spline, is no ratio.
    ratios <- lapply(c("ratio", "ratio_lower", "ratio_upper"), function(name) c(table[[name]], NA)[seq_len(nrow(table))])
    tidied[c("estimate", "conf.low", "conf.high")] <- ratios
  }
  if (!conf.int) tidied[c("conf.low", "conf.high")] <- NULL
  structure(tidied, notes = attr(table, "notes"), cautions = attr(table, "cautions"))
}

glance.fecund <- function(x, ...) {
  criterion <- function(name) if (is_pooled(x)) NA_real_ else field(x, name)
  data.frame(
    nobs = stats::nobs(x), nevent = field(x, "n_events"), ncycle = field(x, "n_cycles"), logLik = criterion("loglik"),
    AIC = criterion("aic"), BIC = criterion("bic"), df.residual = stats::df.residual(x), status = field(x, "status")
  )
}

# For marginaleffects, which differentiates predictions numerically in the parameters that have a standard error.

get_coef.fecund <- function(model, ...) stats::coef(model)[!is.na(field(model, "se"))]

get_vcov.fecund <- function(model, vcov = NULL, ...) {
  if (isFALSE(vcov) || is.matrix(vcov)) {
    return(if (is.matrix(vcov)) vcov)
  }
  if (!is.null(vcov) && !isTRUE(vcov)) refuse("Choose the covariance when fitting, as in covariance = \"robust\".")
  kept <- names(get_coef.fecund(model))
  stats::vcov(model)[kept, kept, drop = FALSE]
}

set_coef.fecund <- function(model, coefs, ...) {
  model$coefficients[names(coefs)] <- coefs
  model
}

get_predict.fecund <- function(model, newdata = get_data.fecund(model), type = "response", cycles = 1, after = 0, ...) {
  if (length(cycles) != 1) refuse("Give marginaleffects one number of cycles at a time.")
  python <- call_python(bridge()$at_values, model, as.list(unname(stats::coef(model))))
  covariates <- unlist(from_python(bridge()$covariates_of(python)))
  rows <- as.data.frame(newdata)[intersect(covariates, names(newdata))]
  kind <- if (is.null(type) || type == "response") "cumulative" else type
  table <- from_python(call_python(python$predict, rows, cycles, kind = kind, after = after))
  rowid <- if (is.null(newdata[["rowid"]])) seq_len(nrow(newdata)) else newdata[["rowid"]]
  data.frame(rowid = rowid, estimate = table$estimate)
}

# marginaleffects accepts the classes that it knows, and those in an option. This spares the user that option.
sanitize_model_specific.fecund <- function(model, wts = FALSE, by = FALSE, ...) {
  is_weighted <- !is.null(model$study$arguments[["weights"]]) && isFALSE(wts)
  if (!isFALSE(by) && (is_weighted || is.null(analysed_rows(model)))) {
    caution("marginaleffects averages over rows, each with the same weight. For the study's average, use standardize().")
  }
  structure(model, class = union(class(model), "marginaleffects_internal"))
}

analysed_rows <- function(fit) from_python(call_python(bridge()$analysed_rows, fit, fit$study))

# A row for each couple that was analysed, so that averages are over the couples that standardize() takes.
get_data.fecund <- function(x, ...) {
  data <- as.data.frame(x$study$data)
  rows <- analysed_rows(x)
  if (is.null(rows)) data else data[match(rows, attr(data, "row.names")), , drop = FALSE]
}
